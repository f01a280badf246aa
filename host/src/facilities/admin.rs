//! The ways in from outside: the control socket, the dashboard, the pages and the metrics.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use plugyard_admin::{
    Address, ControlServer, Listening, Pages, announce, serve_dashboard, serve_metrics,
};
use plugyard_cluster::{Cluster, Operator};
use plugyard_common::Error;
use plugyard_runtime::EngineConfig;

type Warn = Box<dyn Fn(&Error)>;

#[derive(Default)]
pub(crate) struct AdminSetup {
    /// With no path, it is where the command looks for the host of the last folder.
    pub(crate) control: Option<Option<PathBuf>>,
    /// If the host is to run without that socket when it cannot be opened, this is told why.
    pub(crate) on_control_failure: Option<Warn>,
    /// Whether other hosts may well run the same folder.
    pub(crate) shares_folder: bool,
    pub(crate) dashboard: Option<SocketAddr>,
    /// With no address, they are served on a free port once there are any.
    pub(crate) pages: Option<Option<SocketAddr>>,
    pub(crate) metrics: Option<SocketAddr>,
}

#[derive(Default)]
pub(crate) struct Servers {
    _control: Option<ControlServer>,
    _metrics: Option<Listening>,
    dashboard: Option<(String, Listening)>,
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the command opens a page"))]
    pub(crate) pages: Option<Rc<Pages>>,
}

impl AdminSetup {
    pub(super) fn serve(
        &self,
        cluster: &Arc<Cluster>,
        config: &mut EngineConfig,
    ) -> Result<Servers, Error> {
        Ok(Servers {
            _control: self.control(cluster, config)?,
            _metrics: self.metrics.map(|address| serve_metrics(cluster, address)).transpose()?,
            dashboard: self
                .dashboard
                .map(|address| serve_dashboard(cluster, address))
                .transpose()?,
            pages: self.pages.map(|address| Pages::serve(cluster, address, config)).transpose()?,
        })
    }

    fn control(
        &self,
        cluster: &Arc<Cluster>,
        config: &EngineConfig,
    ) -> Result<Option<ControlServer>, Error> {
        let folder = config.folders.folders.last().map_or(Path::new("."), PathBuf::as_path);
        let address = self.control.as_ref().map(|socket| match socket {
            Some(socket) => Address::at(socket),
            None => Address::for_folder(folder, self.shares_folder),
        });
        let server =
            address.map(|address| ControlServer::start(address?, Operator(cluster.clone())));
        match (server.transpose(), &self.on_control_failure) {
            (Err(error), Some(tell)) => {
                tell(&error);
                Ok(None)
            }
            (outcome, _) => outcome,
        }
    }
}

impl Servers {
    pub(crate) fn dashboard_link(&self) -> Option<&str> {
        self.dashboard.as_ref().map(|(link, _)| &**link)
    }

    pub(super) fn announce(&self) {
        self.dashboard_link().inspect(|link| announce("the dashboard", link));
    }
}
