//! `/metrics`, `/healthz` and `/readyz`. They are renderings of the status, and change nothing.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{MethodRouter, get};
use plugyard_cluster::{Cluster, overview};
use plugyard_common::Error;
use plugyard_common::status::{EnvironmentStatus, FeatureStatus, State, Status};
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::{announce, server};

const STATES: [State; 5] =
    [State::Starting, State::Running, State::Failed, State::Stopped, State::Disabled];

/// Serves them until the result is dropped.
pub fn serve_metrics(
    cluster: &Arc<Cluster>,
    address: SocketAddr,
) -> Result<server::Listening, Error> {
    let metrics =
        |cluster: &Cluster| render(&overview::status(cluster)).map_err(|error| error.to_string());
    let routes = Router::new()
        .route("/metrics", route(cluster, "text/plain; version=0.0.4; charset=utf-8", metrics))
        .route(
            "/healthz",
            route(cluster, TEXT, |own| verdict(Vec::from_iter(overview::stuck(own)))),
        )
        .route("/readyz", route(cluster, TEXT, |own| verdict(overview::status(own).not_ready)));
    let listening = server::listen("metrics", address, routes)?;
    announce("the page of metrics", &format!("http://{}/metrics", listening.address));
    Ok(listening)
}

const TEXT: &str = "text/plain; charset=utf-8";

/// `answer` may wait for other environments, and so runs on a thread. Its error is the body of a 503.
fn route(
    cluster: &Arc<Cluster>,
    content_type: &'static str,
    answer: fn(&Cluster) -> Result<String, String>,
) -> MethodRouter {
    let cluster = cluster.clone();
    get(async move || {
        let answer = tokio::task::spawn_blocking(move || answer(&cluster)).await;
        match answer.unwrap_or_else(|error| Err(error.to_string())) {
            Ok(body) => (StatusCode::OK, [(CONTENT_TYPE, content_type)], body),
            Err(why) => (StatusCode::SERVICE_UNAVAILABLE, [(CONTENT_TYPE, TEXT)], why + "\n"),
        }
    })
}

fn verdict(objections: Vec<String>) -> Result<String, String> {
    if objections.is_empty() { Ok("ok\n".to_owned()) } else { Err(objections.join("\n")) }
}

/// The end of a metric's name, what it means, and its value.
type Metric<T> = (&'static str, &'static str, fn(&T) -> f64);

const OF_FEATURES: [Metric<FeatureStatus>; 7] = [
    ("feature_generation", "How often the feature has been set up.", |own| own.generation as f64),
    (
        "feature_reloads_total",
        "How often it has been set up again, by a reload or after a stop.",
        |own| own.generation.saturating_sub(1) as f64,
    ),
    ("feature_panics_total", "The panics of it that the host has caught.", |own| own.panics as f64),
    ("feature_main_thread_seconds_total", "Its time on the main thread, by sampling.", |own| {
        own.main_thread_seconds.unwrap_or_default()
    }),
    ("feature_calls_answering", "The calls in flight that it is at work on.", |own| {
        own.calls_answering as f64
    }),
    ("feature_calls_awaiting", "The calls in flight that it has made.", |own| {
        own.calls_awaiting as f64
    }),
    ("feature_futures", "Its futures on the main thread.", |own| own.futures as f64),
];

const OF_ENVIRONMENTS: [Metric<EnvironmentStatus>; 3] = [
    ("environment_up", "Whether the environment is connected.", |own| own.is_up.into()),
    ("queue_depth", "The events that wait for their listeners.", |own| own.queued_events as f64),
    ("lost_events_total", "The events that are known not to have reached an environment.", |own| {
        own.lost_events as f64
    }),
];

const OF_THE_HOST: [Metric<Status>; 5] = [
    ("ready", "Whether /readyz succeeds.", |own| own.not_ready.is_empty().into()),
    ("stuck", "Whether a feature has kept a main thread for too long.", |own| {
        own.stuck.is_some().into()
    }),
    ("skipped_plugins", "The files that are wanted and do not run.", |own| {
        own.skipped.len() as f64
    }),
    ("mapped_libraries", "The retired libraries that are still mapped.", |own| {
        own.mapped.len() as f64
    }),
    ("state_failing", "Whether state cannot be written to the disk.", |own| {
        own.state_error.is_some().into()
    }),
];

fn render(status: &Status) -> prometheus::Result<String> {
    let (page, features) = (Page(Registry::new()), &status.features);
    let (peers, environments): (Vec<_>, Vec<_>) =
        status.environments.iter().partition(|own| own.mode == "peer");
    for (name, help, value) in OF_FEATURES {
        let samples =
            features.iter().map(|own| ([own.id.clone(), own.environment.clone()], value(own)));
        page.add(name, help, ["feature", "environment"], samples)?;
    }
    let states = features.iter().flat_map(|own| {
        STATES.map(|state| {
            (
                [own.id.clone(), own.environment.clone(), state.to_string()],
                (own.state == state).into(),
            )
        })
    });
    page.add(
        "feature_state",
        "1 for the state that the feature is in.",
        ["feature", "environment", "state"],
        states,
    )?;
    for (name, help, value) in OF_ENVIRONMENTS {
        page.add(
            name,
            help,
            ["environment"],
            environments.iter().map(|own| ([own.name.clone()], value(own))),
        )?;
    }
    let peers = peers.iter().map(|own| ([own.name.clone()], own.is_up.into()));
    page.add(
        "live_peers",
        "The other hosts on NATS that run the environment.",
        ["environment"],
        peers,
    )?;
    for (name, help, value) in OF_THE_HOST {
        page.add(name, help, [], [([], value(status))])?;
    }
    TextEncoder::new().encode_to_string(&page.0.gather())
}

struct Page(Registry);

impl Page {
    /// Adds a counter if the name ends as that of one does, or else a gauge. Samples with the same labels add up.
    fn add<const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([String; N], f64)>,
    ) -> prometheus::Result<()> {
        let (options, samples) = (Opts::new(name, help).namespace("plugyard"), samples.into_iter());
        if name.ends_with("_total") {
            let counter = CounterVec::new(options, &labels)?;
            samples.for_each(|(labels, value)| counter.with_label_values(&labels).inc_by(value));
            return self.0.register(Box::new(counter));
        }
        let gauge = GaugeVec::new(options, &labels)?;
        samples.for_each(|(labels, value)| gauge.with_label_values(&labels).add(value));
        self.0.register(Box::new(gauge))
    }
}
