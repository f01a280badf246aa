//! The routes of browser environments: a page and an entry script for each, and what those fetch.

use std::collections::BTreeMap;

use axum::Router;
use axum::extract::{Path, Query, WebSocketUpgrade};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use plugyard_cluster::Topic;
use plugyard_common::catalog::Digest;
use plugyard_common::{Error, ErrorKind, error};
use plugyard_planner::Page;
use plugyard_protocol::manifest::is_valid_id;
use plugyard_runtime::{Access, Engine};
use serde::Deserialize;
use serde_json::json;

use super::guard::Admitted;
use super::server::{AppState, HTML, SCRIPT, file};
use super::socket;

pub(super) fn routes() -> Router<AppState> {
    let socket = async |Admitted(app), upgrade: WebSocketUpgrade| {
        socket::accept(app, upgrade, Access::Remote, &[Topic::Changes, Topic::RemoteEvents])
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

async fn page(Admitted(app): Admitted, Path(name): Path<String>) -> Result<Response, Failure> {
    let page = include_str!("../../assets/pages/page.html");
    Ok(file(
        HTML,
        page.replace("{token}", &app.token.to_string()).replace("{name}", checked(&name)?),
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
        .ok_or_else(|| error!(NotFound, "that is not a valid name for an environment"))
}

#[derive(Deserialize)]
struct Wanted {
    env: String,
    feature: Option<String>,
    config: Option<String>,
}

async fn configs(
    Admitted(app): Admitted,
    Query(wanted): Query<Wanted>,
) -> Result<Response, Failure> {
    let Wanted { env, feature, config } = wanted;
    let Page { layout, features } =
        ask(&app, move |engine| engine.driver.page(&env, feature, config)).await??;
    let environments = layout.iter().map(|(name, own)| {
        (
            name,
            json!({"browser": own.browser, "instances": app.cluster.options.addresses(name, own)}),
        )
    });
    let (environments, topology) = (BTreeMap::from_iter(environments), app.cluster.topology());
    let configs = json!({"features": features, "environments": environments, "topology": topology});
    Ok(file("application/json", configs.to_string()))
}

async fn module(Admitted(app): Admitted, Path(digest): Path<String>) -> Result<Response, Failure> {
    let find =
        move |engine: &mut Engine| engine.driver.query().module(Digest::from_hex(digest).ok()?);
    let module =
        ask(&app, find).await?.ok_or_else(|| error!(NotFound, "no library has this module"))?;
    Ok(file(SCRIPT, module.source.to_string()))
}

async fn ask<T: Send + 'static>(
    app: &AppState,
    function: impl FnOnce(&mut Engine) -> T + Send + 'static,
) -> Result<T, Error> {
    let controller = app.cluster.controller.clone();
    let answer = tokio::task::spawn_blocking(move || controller.with_engine(function)).await;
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
