//! The builds that a plan may choose from: the files, and running builds whose file has changed.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Instant;

use semver::Version;

use super::Supervisor;
use super::survey::GRACE;
use crate::catalog::{MAIN, PluginFile};
use crate::resolve::{self, Candidate, Goal, Plan};

pub(super) const UNSETTLED: &str = "it is still being written";

pub(super) fn disabled(id: &str) -> String {
    format!("it is disabled\nhelp: start it again with `plugyard enable {id}`")
}

pub(super) struct Offer {
    pub(super) file: Rc<PluginFile>,
    /// Whether it lives on only in memory. It runs until something can take its place.
    pub(super) is_remnant: bool,
    pub(super) ruled_out: Option<String>,
    standing: Version,
}

impl Offer {
    pub(super) fn candidate(&self) -> Candidate<'_> {
        Candidate {
            file: &self.file,
            standing: &self.standing,
            ruled_out: self.ruled_out.as_deref(),
        }
    }
}

impl Supervisor {
    pub(super) fn goal(&self) -> Goal<'_> {
        let mut goal = Goal::new(&self.wishes.named);
        goal.named.extend(self.enabled.iter().map(String::as_str));
        goal.running.extend(self.running.keys().map(String::as_str));
        goal
    }

    pub(super) fn plan(&mut self) -> (Vec<Offer>, Plan) {
        let mut offers: Vec<_> = self.catalog.plugins.iter().map(|file| self.offer(file)).collect();
        offers.extend(self.remnants(&offers));
        let goal = self.goal();
        let mut plan =
            resolve::resolve(&Vec::from_iter(offers.iter().map(Offer::candidate)), &goal);

        let manifests: Vec<_> = offers.iter().map(|offer| &offer.file.manifest).collect();
        let here = &self.runtime.here;
        if !self.wishes.on_layout.is_empty() {
            // A feature that fails here must not take down what it has in other environments.
            let all = || {
                Vec::from_iter(
                    offers.iter().map(|offer| Candidate { ruled_out: None, ..offer.candidate() }),
                )
            };
            let whole = offers
                .iter()
                .any(|offer| offer.ruled_out.is_some())
                .then(|| resolve::resolve(&all(), &goal));
            let whole = whole.as_ref().unwrap_or(&plan);
            self.layout_error = whole
                .layout(&manifests, &self.wishes.choices)
                .map(|layout| self.wishes.on_layout.iter().for_each(|tell| tell(&layout)))
                .err();
        }
        plan.steps = plan.steps_in(&manifests, here);
        if here.name() != MAIN {
            plan.skipped.retain(|&(build, _)| here.has(manifests[build]));
            plan.passed_over.retain(|&(build, _)| here.has(manifests[build]));
        }
        (offers, plan)
    }

    fn offer(&self, file: &Rc<PluginFile>) -> Offer {
        let ruled_out = if self.wishes.disabled.contains(&file.manifest.id) {
            Some(disabled(&file.manifest.id))
        } else if self.unsettled.contains(&file.path) {
            Some(UNSETTLED.to_owned())
        } else {
            self.restarts
                .reason(&file.manifest.id)
                .or(self.refusals.reason(file))
                .map(str::to_owned)
        };
        let standing = file.manifest.version.clone();
        Offer { file: file.clone(), is_remnant: false, ruled_out, standing }
    }

    fn remnants(&mut self, offers: &[Offer]) -> Vec<Offer> {
        let by_place: HashMap<_, _> = offers
            .iter()
            .map(|offer| ((&offer.file.path, &offer.file.manifest.id), offer))
            .collect();
        let mut remnants = Vec::new();
        for (id, running) in
            self.running.iter_mut().filter(|(id, _)| !self.wishes.disabled.contains(*id))
        {
            let (file, missing_since) = (&running.file, running.missing_since.take());
            let mut standing = &file.manifest.version;
            match by_place.get(&(&file.path, id)) {
                Some(same) if Rc::ptr_eq(&same.file, file) && same.ruled_out.is_none() => continue,
                // What was put in its place is meant to run, even if it is older.
                Some(new) if new.ruled_out.is_none() => standing = standing.min(&new.standing),
                Some(_) => {}
                None if self.catalog.broken.iter().any(|(path, _)| *path == file.path) => {}
                None => {
                    let since =
                        running.missing_since.insert(missing_since.unwrap_or_else(Instant::now));
                    if self.watcher.is_none() || since.elapsed() >= GRACE {
                        continue;
                    }
                }
            }
            remnants.push(Offer {
                file: file.clone(),
                is_remnant: true,
                ruled_out: None,
                standing: standing.clone(),
            });
        }
        remnants
    }
}
