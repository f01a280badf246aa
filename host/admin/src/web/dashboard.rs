//! The dashboard's routes: its files, and two sockets.

use axum::Router;
use axum::extract::WebSocketUpgrade;
use axum::http::header::CONTENT_SECURITY_POLICY;
use axum::routing::get;
use plugyard_cluster::Topic;
use plugyard_runtime::Access;

use super::guard::Admitted;
use super::server::{AppState, HTML, SCRIPT, file};
use super::socket;

/// Even if some text were injected as markup, this policy lets it run no script and reach no other site.
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! assets {
    ($($path:literal),* $(,)?) => {
        [$((concat!("/", $path), include_str!(concat!("../../assets/", $path)))),*]
    };
}

pub(super) fn routes() -> Router<AppState> {
    let page = include_str!("../../assets/dashboard/index.html");
    let socket = |topics: &'static [Topic]| {
        get(async move |Admitted(app), upgrade: WebSocketUpgrade| {
            socket::accept(app, upgrade, Access::All, topics)
        })
    };
    let routes = Router::new()
        .route(
            "/",
            get(async move |_: Admitted| ([(CONTENT_SECURITY_POLICY, POLICY)], file(HTML, page))),
        )
        .route("/socket", socket(&[Topic::Changes, Topic::History]))
        // The page opens this only while the events are on screen, since they cost nothing while nobody
        // subscribes.
        .route("/events", socket(&[Topic::AllEvents]));
    let assets = assets![
        "connection.js",
        "dashboard/activity.js",
        "dashboard/base.css",
        "dashboard/console.js",
        "dashboard/details.js",
        "dashboard/dom.js",
        "dashboard/environments.js",
        "dashboard/events.js",
        "dashboard/features.js",
        "dashboard/frame.css",
        "dashboard/graph.js",
        "dashboard/layers.js",
        "dashboard/load.js",
        "dashboard/main.js",
        "dashboard/model.js",
        "dashboard/store.js",
        "dashboard/timeline.js",
        "dashboard/views.css",
    ];
    assets.into_iter().fold(routes, |routes, (path, text)| {
        let content_type = if path.ends_with(".css") { "text/css; charset=utf-8" } else { SCRIPT };
        routes.route(path, get(async move || file(content_type, text)))
    })
}
