//! The routes of browser environments: a page and an entry script for each, and what those fetch.

use std::collections::BTreeMap;

use axum::Router;
use axum::extract::{Path, Query, WebSocketUpgrade};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use plugyard_api::{Error, ErrorKind};
use serde::Deserialize;
use serde_json::json;

use super::guard::Admitted;
use super::server::{HTML, SCRIPT, Site, file};
use super::socket;
use crate::Host;
use crate::catalog::{Digest, is_valid_id};
use crate::fleet::Topic;
use crate::reload::Page;
use crate::runtime::Reach;
use crate::text::error;

pub(super) fn routes() -> Router<Site> {
    let socket = async |Admitted(site), upgrade: WebSocketUpgrade| {
        socket::accept(site, upgrade, Reach::Remote, &[Topic::Changes, Topic::RemoteEvents])
    };
    let script = |source: &'static str| get(async move || file(SCRIPT, source));
    Router::new()
        .route("/env/{name}", get(page))
        .route("/env/{name}/entry.js", get(entry))
        .route("/configs", get(configs))
        .route("/modules/{digest}", get(module))
        .route("/socket", get(socket))
        .route("/connection.js", script(include_str!("../../assets/connection.js")))
        .route("/pages/context.js", script(include_str!("../../assets/pages/context.js")))
        .route("/pages/environment.js", script(include_str!("../../assets/pages/environment.js")))
        .route("/pages/neighbours.js", script(include_str!("../../assets/pages/neighbours.js")))
}

async fn page(Admitted(site): Admitted, Path(name): Path<String>) -> Result<Response, Failure> {
    let page = include_str!("../../assets/pages/page.html");
    Ok(file(
        HTML,
        page.replace("{token}", &site.token.to_string()).replace("{name}", checked(&name)?),
    ))
}

async fn entry(_: Admitted, Path(name): Path<String>) -> Result<Response, Failure> {
    let name = checked(&name)?;
    Ok(file(
        SCRIPT,
        format!("import {{ enter }} from \"/pages/environment.js\";\n\nenter(\"{name}\");\n"),
    ))
}

/// A valid name has nothing in it that HTML or JavaScript would obey.
fn checked(name: &str) -> Result<&str, Error> {
    is_valid_id(name)
        .then_some(name)
        .ok_or_else(|| error!(NotFound, "that is no name of an environment"))
}

#[derive(Deserialize)]
struct Wanted {
    env: String,
    feature: Option<String>,
    config: Option<String>,
}

async fn configs(
    Admitted(site): Admitted,
    Query(wanted): Query<Wanted>,
) -> Result<Response, Failure> {
    let Wanted { env, feature, config } = wanted;
    let Page { layout, features } =
        ask(&site, move |host| host.supervisor.page(&env, feature, config)).await??;
    let environments = layout.iter().map(|(name, own)| {
        (name, json!({"browser": own.browser, "instances": site.fleet.orders.addresses(name, own)}))
    });
    let (environments, topology) = (BTreeMap::from_iter(environments), site.fleet.topology());
    let configs = json!({"features": features, "environments": environments, "topology": topology});
    Ok(file("application/json", configs.to_string()))
}

async fn module(Admitted(site): Admitted, Path(digest): Path<String>) -> Result<Response, Failure> {
    let find = move |host: &mut Host| host.supervisor.module(Digest::from_hex(digest).ok()?);
    let module =
        ask(&site, find).await?.ok_or_else(|| error!(NotFound, "no library has this module"))?;
    Ok(file(SCRIPT, module.source.to_string()))
}

async fn ask<T: Send + 'static>(
    site: &Site,
    errand: impl FnOnce(&mut Host) -> T + Send + 'static,
) -> Result<T, Error> {
    let controller = site.fleet.controller.clone();
    let answer = tokio::task::spawn_blocking(move || controller.with_host(errand)).await;
    answer.map_err(|error| error!(Failed, "{error}"))?
}

/// An error, as plain text.
struct Failure(Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.kind() {
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, self.0.to_string()).into_response()
    }
}
