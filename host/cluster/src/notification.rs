//! What an environment tells of itself, for the dashboard and for pages.

use std::sync::Arc;
use std::time::SystemTime;

use plugyard_runtime::{ELSEWHERE, EngineConfig, ObservedEvent, TraceEntry, logging};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The arguments of a larger event are left out.
pub(crate) const MAX_SHOWN: usize = 256 << 10;

/// One update, with where and when it happened. It serializes as the dashboard takes it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Notification {
    pub(crate) environment: String,
    /// In milliseconds since 1970.
    at: u64,
    #[serde(flatten)]
    pub(crate) update: Update,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub(crate) enum Update {
    /// `status` or `describe` may have another answer now.
    Changed,
    Log {
        level: String,
        target: String,
        message: String,
    },
    /// Of one boot or reload.
    Trace {
        spans: Vec<Span>,
    },
    Building,
    Built {
        failed: Vec<String>,
        diagnostics: String,
    },
    Event {
        sender: String,
        name: String,
        is_remote: bool,
        arguments: Option<Arguments>,
    },
}

/// Pairs of a name and a value. They wait as text, since a `Value` takes 32 bytes for each byte.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Value", into = "Value")]
pub(crate) struct Arguments(String);

impl From<Value> for Arguments {
    fn from(value: Value) -> Self {
        Self(value.to_string())
    }
}

impl From<Arguments> for Value {
    fn from(Arguments(text): Arguments) -> Self {
        serde_json::from_str(&text).unwrap_or_default()
    }
}

/// Times are in milliseconds, from the start of the first.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Span {
    name: String,
    depth: usize,
    start: f64,
    duration: f64,
    has_failed: bool,
}

#[derive(Clone)]
pub(crate) struct Reporter {
    environment: String,
    send: Arc<dyn Fn(Notification) + Send + Sync>,
}

impl Reporter {
    pub(crate) fn new(
        environment: &str,
        send: impl Fn(Notification) + Send + Sync + 'static,
    ) -> Self {
        Self { environment: environment.to_owned(), send: Arc::new(send) }
    }

    pub(crate) fn report(&self, update: Update) {
        self.report_for(&self.environment, update);
    }

    fn report_for(&self, environment: &str, update: Update) {
        let at = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        (self.send)(Notification { environment: environment.to_owned(), at, update });
    }

    /// Makes the host report its events while anybody is subscribed. With `has_peers`, it leaves out the
    /// events from other environments, which report their own.
    pub(crate) fn report_events(&self, config: &mut EngineConfig, has_peers: bool) {
        let this = self.clone();
        config.runtime.observer = Some(Box::new(move |event: &ObservedEvent<'_>| {
            if !(has_peers && event.sender == ELSEWHERE) {
                this.report(Update::Event {
                    sender: event.sender.to_owned(),
                    name: event.name().to_owned(),
                    is_remote: event.is_remote(),
                    arguments: (event.payload.len() <= MAX_SHOWN)
                        .then(|| json!(event.arguments()).into()),
                });
            }
        }));
    }

    pub(crate) fn report_changes(&self, config: &EngineConfig) {
        let this = self.clone();
        config.controller().on_change(move || this.report(Update::Changed));
    }

    /// Makes the host report its traces, and the log of the whole process.
    pub(crate) fn report_history(&self, config: &mut EngineConfig) {
        let this = self.clone();
        logging::set_observer(move |record| {
            let (level, target) =
                (record.level().as_str().to_lowercase(), record.feature().to_owned());
            let update = Update::Log { level, target, message: record.to_string() };
            this.report_for(record.environment().unwrap_or(&this.environment), update);
        });
        let (this, printer) = (self.clone(), config.runtime.tracer.take());
        config.runtime.tracer = Some(Box::new(move |actions| {
            printer.iter().for_each(|print| print(actions));
            let span =
                |&TraceEntry { ref name, depth, start, duration, has_failed, .. }: &TraceEntry| {
                    Span {
                        name: name.clone(),
                        depth,
                        start: (start - actions[0].start).as_secs_f64() * 1e3,
                        duration: duration.as_secs_f64() * 1e3,
                        has_failed,
                    }
                };
            this.report(Update::Trace { spans: actions.iter().map(span).collect() });
        }));
    }
}
