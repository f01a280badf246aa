//! One thing that has changed between two builds.

use plugyard_protocol::compat::{Change, Difference};
use serde::Serialize;

/// One thing that has changed between two builds of a plugin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What kind of thing has changed.
    pub area: Area,
    /// The name of the event, the method, the slot, the hook or the dependency. Otherwise it is empty.
    pub name: String,
    /// The way to the field or the variant, as in `order.lines.cents`. It is empty for the thing as a whole.
    pub path: String,
    /// `added`, `removed`, `renamed`, `retyped`, `migrated`, `default_changed` or `unseen`. Later
    /// releases may add others.
    pub kind: &'static str,
    /// Whether it keeps the new build from replacing the old one.
    pub verdict: Verdict,
    /// What has changed, and what comes of it. The wording may change.
    pub message: String,
}

/// What kind of thing a [`Finding`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Area {
    /// An event.
    Event,
    /// A method of a service.
    Method,
    /// A slot.
    Slot,
    /// A hook.
    Hook,
    /// What `keep_state` keeps.
    State,
    /// The config.
    Settings,
    /// A plugin that it depends on.
    Dependency,
    /// Its setup, which shows its slots, its hooks and the services that it calls.
    Setup,
}

/// Whether a [`Finding`] keeps the new build from replacing the old one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    /// It does not.
    Compatible,
    /// It does.
    Breaking,
    /// That could not be found out.
    Unknown,
}

impl Finding {
    pub(super) fn new(
        area: Area,
        name: &str,
        kind: &'static str,
        verdict: Verdict,
        message: String,
    ) -> Self {
        Self { area, name: name.to_owned(), path: String::new(), kind, verdict, message }
    }

    /// A compatible one, for a comparison that has the old build first.
    pub(super) fn of(area: Area, name: &str, difference: &Difference) -> Self {
        let ([was, is], path) = (difference.found(), difference.path.trim_start_matches('.'));
        let subject = if path.is_empty() { "it".to_owned() } else { format!("`{path}`") };
        let (kind, message) = match (&difference.change, difference.has()) {
            (Change::Renamed, _) => ("renamed", format!("{was} is now called {is}")),
            (_, [false, _]) => ("added", format!("{subject} is new: {is}")),
            (_, [_, false]) => ("removed", format!("{subject} is gone")),
            _ => ("retyped", format!("{subject} was {was}, and is {is}")),
        };
        Self { path: path.to_owned(), ..Self::new(area, name, kind, Verdict::Compatible, message) }
    }

    /// The same, with what comes of it.
    pub(super) fn so(self, verdict: Verdict, consequence: &str) -> Self {
        Self { verdict, message: format!("{}\n{consequence}", self.message), ..self }
    }
}

/// `text`, and what the new build could do about a value of the old one that it cannot read.
pub(super) fn with_remedy(text: &str, difference: &Difference) -> String {
    match difference.remedy(["the old build", "the new build"]) {
        Some(remedy) => format!("{text}\nhelp: {remedy}"),
        None => text.to_owned(),
    }
}
