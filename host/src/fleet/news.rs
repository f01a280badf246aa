//! What an environment tells of itself, for the dashboard and for pages.

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Builder;
use crate::runtime::{Action, ELSEWHERE, Sighting};

/// The arguments of a larger event are left out.
pub(super) const MAX_SHOWN: usize = 256 << 10;

/// Where this process sends its log records, if a dashboard wants them.
static LOG: OnceLock<Reporter> = OnceLock::new();

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Bulletin {
    pub(crate) environment: String,
    /// In milliseconds since 1970.
    at: u64,
    #[serde(flatten)]
    pub(crate) news: News,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub(crate) enum News {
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
    send: Arc<dyn Fn(Bulletin) + Send + Sync>,
}

impl Reporter {
    pub(super) fn new(environment: &str, send: impl Fn(Bulletin) + Send + Sync + 'static) -> Self {
        Self { environment: environment.to_owned(), send: Arc::new(send) }
    }

    pub(crate) fn report(&self, news: News) {
        self.report_for(&self.environment, news);
    }

    fn report_for(&self, environment: &str, news: News) {
        let at = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        (self.send)(Bulletin { environment: environment.to_owned(), at, news });
    }

    /// Has the host report its events, while there is interest in them. Those from elsewhere are
    /// left to the environment that they came from, if that `has_peers` that report too.
    pub(super) fn report_events(&self, builder: &mut Builder, has_peers: bool) {
        let this = self.clone();
        builder.options.observer = Some(Box::new(move |event: &Sighting<'_>| {
            if !(has_peers && event.sender == ELSEWHERE) {
                this.report(News::Event {
                    sender: event.sender.to_owned(),
                    name: event.name().to_owned(),
                    is_remote: event.is_remote(),
                    arguments: (event.payload.len() <= MAX_SHOWN)
                        .then(|| json!(event.arguments()).into()),
                });
            }
        }));
    }

    pub(super) fn report_changes(&self, builder: &Builder) {
        let this = self.clone();
        builder.controller().board().readers.set(move || this.report(News::Changed));
    }

    /// Has the host report its traces, and the process its log.
    pub(super) fn report_history(&self, builder: &mut Builder) {
        LOG.get_or_init(|| self.clone());
        let (this, printer) = (self.clone(), builder.options.tracer.take());
        builder.options.tracer = Some(Box::new(move |actions| {
            printer.iter().for_each(|print| print(actions));
            let span =
                |&Action { ref name, depth, start, duration, has_failed, .. }: &Action| Span {
                    name: name.clone(),
                    depth,
                    start: (start - actions[0].start).as_secs_f64() * 1e3,
                    duration: duration.as_secs_f64() * 1e3,
                    has_failed,
                };
            this.report(News::Trace { spans: actions.iter().map(span).collect() });
        }));
    }
}

/// Passes a record on to the dashboard, if there is one.
pub(crate) fn report_log(environment: Option<&str>, record: &log::Record<'_>) {
    if let Some(reporter) = LOG.get() {
        let (level, target) = (record.level().as_str().to_lowercase(), record.target().to_owned());
        let news = News::Log { level, target, message: record.args().to_string() };
        reporter.report_for(environment.unwrap_or(&reporter.environment), news);
    }
}
