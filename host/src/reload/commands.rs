//! What an operator or an embedder asks for by name.

use plugyard_api::Error;

use super::offers::disabled;
use super::{Forced, StatePolicy, Supervisor};
use crate::catalog::Skipped;
use crate::resolve;
use crate::text::error;

impl Supervisor {
    /// Reloads features together, whether or not their files have changed.
    pub(crate) fn reload(&mut self, ids: &[&str], state: StatePolicy) -> Result<(), Error> {
        self.reconsider(ids)?;
        let before: Vec<_> = ids.iter().map(|&id| self.generations.get(id).copied()).collect();
        self.forced =
            ids.iter().map(|&id| (id.to_owned(), Forced { state, build: None })).collect();
        self.reconcile();
        self.forced.clear();
        let unchanged = ids.iter().zip(before).find(|(id, before)| {
            self.generations.get(**id) == before.as_ref() && !self.is_elsewhere(id)
        });
        unchanged.map_or(Ok(()), |(id, _)| Err(self.why_not(id)))
    }

    pub(crate) fn enable(&mut self, id: &str) -> Result<(), Error> {
        self.reconsider(&[id])?;
        self.wishes.disabled.remove(id);
        self.enabled.insert(id.to_owned());
        let builds = self.catalog.plugins.iter().filter(|file| file.manifest.id == id);
        for marker in builds.filter_map(|file| self.crash_marker(id, file.digest().ok()?)) {
            // If it is still there, the feature is refused again, with that reason.
            drop(std::fs::remove_file(marker));
        }
        self.reconcile();
        if self.running.contains_key(id) || self.is_elsewhere(id) {
            Ok(())
        } else {
            Err(self.why_not(id))
        }
    }

    pub(crate) fn disable(&mut self, id: &str) -> Result<(), Error> {
        self.check_known(id)?;
        self.wishes.disabled.insert(id.to_owned());
        self.reconcile();
        Ok(())
    }

    /// Changes which features are wanted, and the preset, as if the host had been started so.
    pub(crate) fn select(
        &mut self,
        named: Vec<String>,
        preset: Option<String>,
    ) -> Result<(), Error> {
        let settings = self.wishes.sources.with_preset(preset.clone());
        let settings = settings.read(&self.wishes.folders, self.runtime.here.name())?;
        self.reconsider(&Vec::from_iter(named.iter().map(String::as_str)))?;
        self.wishes.disabled.retain(|id| !named.contains(id));
        (self.wishes.named, self.wishes.sources.preset) = (named, preset);
        self.enabled.clear();
        self.settings_error = None;
        self.adopt_settings(settings);
        self.reconcile();
        Ok(())
    }

    /// Reads the folders afresh, and forgets why these features were refused.
    fn reconsider(&mut self, ids: &[&str]) -> Result<(), Error> {
        self.notice_deaths();
        let has_changed = self.survey();
        let known = ids.iter().try_for_each(|id| self.check_known(id));
        match known {
            Ok(()) => {
                for id in ids {
                    self.refusals.forget_feature(id);
                    self.restarts.forget(id);
                }
            }
            Err(_) if has_changed => self.reconcile(),
            Err(_) => {}
        }
        known
    }

    /// Whether no build of it has anything to run in this environment.
    fn is_elsewhere(&self, id: &str) -> bool {
        let mut builds = self
            .offers
            .iter()
            .map(|offer| &offer.file.manifest)
            .filter(|own| own.id == id)
            .peekable();
        builds.peek().is_some() && builds.all(|manifest| !self.runtime.here.has(manifest))
    }

    fn check_known(&self, id: &str) -> Result<(), Error> {
        if self.running.contains_key(id) {
            return Ok(());
        }
        resolve::check_names(&self.catalog.plugins, &[id.to_owned()])
    }

    /// Why a request for `id` to start or reload has come to nothing.
    fn why_not(&self, id: &str) -> Error {
        let board = self.runtime.board.lock();
        let feature = board.features.get(id);
        let is_own = |each: &&Skipped| each.concerns(id, feature.map(|own| &own.file));
        match (
            board.skipped.iter().find(is_own),
            feature.and_then(|feature| feature.last_error.as_ref()),
        ) {
            _ if self.wishes.disabled.contains(id) => {
                error!(Unavailable, "{id} does not run: {}", disabled(id))
            }
            (Some(skipped), _) => error!(Failed, "{}", self.with_consequence(skipped)),
            (None, Some(error)) => error!(Failed, "{id} is not reloaded: {error}"),
            (None, None) if feature.is_some() => error!(Unavailable, "the file of {id} is gone"),
            (None, None) => error!(
                Unavailable,
                "{id} is not wanted\nhelp: start it with `plugyard enable {id}`"
            ),
        }
    }
}
