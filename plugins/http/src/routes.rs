//! The routing table, which the main thread rebuilds and the server's thread reads.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use http_contract::{Request, Response, Route};
use matchit::Router;
use percent_encoding::percent_decode_str;
use plugyard_api::prelude::*;

type RouteHandler = Handler<Request, Response>;

/// A router for each method.
#[derive(Clone, Default)]
pub(crate) struct Routes(Arc<RwLock<BTreeMap<String, Router<RouteHandler>>>>);

impl Routes {
    pub(crate) fn replace(&self, routes: Vec<(Route, RouteHandler)>) {
        let mut routers = BTreeMap::<_, Router<_>>::new();
        for (Route { method, path }, handler) in routes {
            if let Err(error) = routers.entry(method.clone()).or_default().insert(&path, handler) {
                log::error!("the route {method} {path} is left out: {error}");
            }
        }
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = routers;
    }

    /// The handler and the route's parameters, or else the response that says why there is none.
    pub(crate) fn find(
        &self,
        method: &str,
        path: &str,
    ) -> Result<(RouteHandler, Vec<(String, String)>), Response> {
        let routers = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let at = |method| routers.get(method)?.at(path).ok();
        if let Some(found) = at(method).or_else(|| at("GET").filter(|_| method == "HEAD")) {
            let decode = |value| percent_decode_str(value).decode_utf8_lossy().into_owned();
            let parameters =
                found.params.iter().map(|(name, value)| (name.to_owned(), decode(value)));
            return Ok((*found.value, parameters.collect()));
        }
        let allowed: Vec<_> =
            routers.keys().map(String::as_str).filter(|other| at(other).is_some()).collect();
        Err(match allowed[..] {
            [] => Response::error(404, "there is nothing at this path"),
            _ => Response::error(405, "this path takes another method")
                .with_header("allow", allowed.join(", ")),
        })
    }
}
