//! Builds that have failed, and when each deserves another try.
//!
//! Trying again is free for a feature that does not run. For one whose old build is serving it
//! means stopping and restoring that, so it takes a reason.

use std::collections::BTreeMap;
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
    may_fit_now: bool,
}

#[derive(Debug, Default)]
pub(super) struct Refusals(Vec<Refusal>);

type RunningNow = BTreeMap<String, Running>;

impl Refusals {
    pub(super) fn add(&mut self, id: &str, digest: Digest, cause: Cause, reason: String) {
        self.0.push(Refusal { id: id.to_owned(), digest, cause, reason, may_fit_now: false });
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

    /// How many new builds wait because they do not fit beside the old ones.
    pub(super) fn objections(&self, running: &RunningNow) -> usize {
        let objected = self.0.iter().filter(|refusal| matches!(refusal.cause, Cause::Objection(_)));
        objected.filter(|refusal| running.contains_key(&refusal.id)).count()
    }

    /// The feature `id` has started, stopped or been swapped.
    pub(super) fn note_change(&mut self, id: &str) {
        for refusal in &mut self.0 {
            refusal.may_fit_now |= match &refusal.cause {
                Cause::Objection(Objection::From(other)) => other == id,
                Cause::Objection(Objection::Absence) => refusal.id != id,
                _ => false,
            };
        }
    }

    /// Whether what stood in the way of some build has changed since.
    pub(super) fn one_may_fit_now(&self) -> bool {
        self.0.iter().any(|refusal| refusal.may_fit_now)
    }

    pub(super) fn forget_build(&mut self, digest: Digest) {
        self.0.retain(|refusal| refusal.digest != digest);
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
