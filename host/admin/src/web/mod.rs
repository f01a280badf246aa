//! The dashboard, the application's pages, and the metrics.
//!
//! Each of the first two has a port and a token of its own. So they are different origins, and no script of a plugin
//! can get at what the dashboard may do.

mod dashboard;
mod guard;
mod metrics;
mod pages;
mod server;
mod socket;

use std::cell::RefCell;
use std::fmt::Display;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

pub use metrics::serve_metrics;
use plugyard_cluster::Cluster;
use plugyard_common::Error;
use plugyard_planner::resolve::Layout;
use plugyard_runtime::EngineConfig;
pub use server::Listening;
use server::Server;

/// Loopback, on any free port.
pub const ANYWHERE_LOCAL: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// Serves the dashboard until the result is dropped. That also has its link.
pub fn serve_dashboard(
    cluster: &Arc<Cluster>,
    address: SocketAddr,
) -> Result<(String, Listening), Error> {
    let server = Server::start("dashboard", address, dashboard::routes(), cluster)?;
    Ok((server.link("/"), server.listening))
}

/// Prints a link whatever the log's level, since its port and token are told nowhere else.
pub fn announce(what: impl Display, link: &str) {
    if log::log_enabled!(target: "plugyard", log::Level::Info) {
        log::info!(target: "plugyard", "{what} is at {link}");
    } else {
        drop(writeln!(io::stderr(), "{what} is at {link}"));
    }
}

/// The server of pages. Unless it is given an address, it listens only once a plan has a browser environment.
#[expect(missing_debug_implementations, reason = "it holds a token")]
pub struct Pages {
    cluster: Arc<Cluster>,
    server: RefCell<Option<Server>>,
    layout: RefCell<Layout>,
}

impl Pages {
    /// Serves the browser environments of each plan of the host that `config` describes.
    pub fn serve(
        cluster: &Arc<Cluster>,
        address: Option<SocketAddr>,
        config: &mut EngineConfig,
    ) -> Result<Rc<Self>, Error> {
        // It may be needed only after a reload, when it is too late to refuse to start.
        guard::Token::of("pages")?;
        let server =
            address.map(|address| Server::start("pages", address, pages::routes(), cluster));
        let (server, layout) = (server.transpose()?.into(), RefCell::default());
        let pages = Rc::new(Self { cluster: cluster.clone(), server, layout });
        let own = pages.clone();
        config.on_layout.push(Box::new(move |layout| own.follow(layout)));
        Ok(pages)
    }

    /// The page of `feature`: a window, if it lives in one.
    pub fn link_for(&self, feature: &str) -> Option<String> {
        let layout = self.layout.borrow();
        let homes = layout
            .iter()
            .filter(|(_, environment)| environment.features.iter().any(|id| id == feature));
        let (_, name) =
            homes.filter_map(|(name, environment)| Some((environment.browser?, name))).min()?;
        Some(format!("{}&feature={feature}", self.link(name)?))
    }

    fn link(&self, name: &str) -> Option<String> {
        Some(self.server.borrow().as_ref()?.link(&format!("/env/{name}")))
    }

    fn follow(&self, layout: &Layout) {
        let earlier = self.layout.replace(layout.clone());
        let in_browser =
            || layout.iter().filter_map(|(name, environment)| Some((name, environment.browser?)));
        if earlier != *layout && self.server.borrow().is_none() && in_browser().next().is_some() {
            let server = Server::start("pages", ANYWHERE_LOCAL, pages::routes(), &self.cluster);
            self.server.replace(
                server.inspect_err(|error| log::error!(target: "plugyard", "{error}")).ok(),
            );
        }
        let links = in_browser().filter_map(|(name, kind)| {
            let link = self.link(name)?;
            if earlier.get(name).is_none_or(|environment| environment.browser.is_none()) {
                announce(format_args!("the {kind} `{name}`"), &link);
            }
            Some((name.clone(), link))
        });
        self.cluster.set_pages(links.collect());
    }
}
