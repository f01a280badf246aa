//! Builds that have failed, and when each deserves another try.
//!
//! Trying again is free for a feature that does not run. For one whose old build is serving it
//! means stopping and restoring that, so it takes a reason.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;

use super::Running;
use crate::catalog::{Digest, PluginFile};
use crate::runtime::Objection;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// It could not be loaded, which disturbed nothing.
    Load,
    /// Its setup or one of its phases returned an error.
    Start,
    Panic,
    /// It does not fit the other features as they are.
    Objection(Objection),
    Run,
    /// It ended the process when it was last started.
    Crash,
}

#[derive(Debug)]
struct Refusal {
    id: String,
    digest: Digest,
    cause: Cause,
    reason: String,
}

#[derive(Debug, Default)]
pub(super) struct Refusals(Vec<Refusal>);

type RunningNow = BTreeMap<String, Running>;

impl Refusals {
    pub(super) fn add(&mut self, id: &str, digest: Digest, cause: Cause, reason: String) {
        self.0.push(Refusal { id: id.to_owned(), digest, cause, reason });
    }

    pub(super) fn reason(&self, file: &PluginFile) -> Option<&str> {
        self.0.iter().find(|refusal| refusal.is_of(file)).map(|refusal| &*refusal.reason)
    }

    pub(super) fn has_feature(&self, id: &str) -> bool {
        self.0.iter().any(|refusal| refusal.id == id)
    }

    pub(super) fn forget_feature(&mut self, id: &str) {
        self.0.retain(|refusal| refusal.id != id);
    }

    /// Settings can be the cause of almost anything.
    pub(super) fn forget_what_settings_may_mend(&mut self) {
        self.0.retain(|refusal| refusal.cause == Cause::Crash);
    }

    /// For when a library has come or changed. Builds that are gone are forgotten too.
    pub(super) fn forget_what_news_may_mend(
        &mut self,
        files: &[Rc<PluginFile>],
        running: &RunningNow,
    ) {
        self.0.retain(|refusal| {
            let is_free = refusal.cause == Cause::Load || !running.contains_key(&refusal.id);
            !is_free && files.iter().any(|file| refusal.is_of(file))
        });
    }

    /// Whether the cause of one may lie outside the host: a port in use, a missing native library.
    pub(super) fn time_may_mend(&self, running: &RunningNow) -> bool {
        self.0.iter().any(|refusal| refusal.time_may_mend(running))
    }

    pub(super) fn forget_what_time_may_mend(&mut self, running: &RunningNow) {
        self.0.retain(|refusal| !refusal.time_may_mend(running));
    }

    pub(super) fn objections(&self) -> usize {
        self.0.iter().filter(|refusal| matches!(refusal.cause, Cause::Objection(_))).count()
    }

    /// Whether what stood in the way of some build is among the features that have `changed`.
    pub(super) fn has_objection_to(&self, changed: &HashSet<String>) -> bool {
        self.0.iter().any(|refusal| match &refusal.cause {
            Cause::Objection(Objection::From(other)) => changed.contains(other),
            Cause::Objection(Objection::Absence) => {
                changed.iter().any(|other| *other != refusal.id)
            }
            _ => false,
        })
    }

    /// All at once, since builds that fit none of the old ones may fit each other.
    pub(super) fn forget_objections(&mut self) {
        self.0.retain(|refusal| !matches!(refusal.cause, Cause::Objection(_)));
    }
}

impl Refusal {
    fn is_of(&self, file: &PluginFile) -> bool {
        self.id == file.manifest.id && file.digest().is_ok_and(|digest| digest == self.digest)
    }

    fn time_may_mend(&self, running: &RunningNow) -> bool {
        self.cause == Cause::Load || self.cause == Cause::Start && !running.contains_key(&self.id)
    }
}
