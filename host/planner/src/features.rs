//! The records of all features, and what can only be said of them together.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Instant;

use plugyard_protocol::manifest::Tier;

use crate::action::{Action, Actions, Launch, StatusChange};
use crate::feature::{Feature, Running};
use crate::input::{Conflict, Started, StatePolicy};
use crate::resolve::{post_order, without_cycles};
use crate::retry::{Cause, Trigger};

#[derive(Debug, Default)]
pub(crate) struct Features {
    records: BTreeMap<String, Feature>,
    last_rank: u64,
}

impl Features {
    pub(crate) fn get(&self, id: &str) -> Option<&Feature> {
        self.records.get(id)
    }

    /// The record of `id`, which is blank if there was none.
    pub(crate) fn entry(&mut self, id: &str) -> &mut Feature {
        self.records.entry(id.to_owned()).or_default()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Feature)> {
        self.records.iter().map(|(id, feature)| (&**id, feature))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (&str, &mut Feature)> {
        self.records.iter_mut().map(|(id, feature)| (&**id, feature))
    }

    pub(crate) fn ids_where(&self, is_meant: impl Fn(&Feature) -> bool) -> BTreeSet<&str> {
        self.iter().filter(|(_, feature)| is_meant(feature)).map(|(id, _)| id).collect()
    }

    pub(crate) fn running(&self, id: &str) -> Option<&Running> {
        self.get(id)?.running()
    }

    pub(crate) fn all_running(&self) -> impl Iterator<Item = &Running> {
        self.records.values().filter_map(Feature::running)
    }

    pub(crate) fn is_disabled(&self, id: &str) -> bool {
        self.get(id).is_some_and(|feature| feature.is_disabled)
    }

    /// What the running features were started with, each after its dependencies and otherwise by rank.
    pub(crate) fn in_setup_order(&self) -> Vec<&Launch> {
        let mut all: Vec<_> = self.all_running().map(|running| &running.launch).collect();
        all.sort_by_key(|launch| launch.rank);
        let index: HashMap<_, _> = all.iter().map(|launch| launch.file.id()).zip(0..).collect();
        let declared = |Launch { file, dependencies, .. }: &Launch| {
            let is_optional = |id: &str| file.manifest.required().all(|edge| edge.id != id);
            let each =
                dependencies.iter().filter_map(|id| Some((*index.get(&**id)?, is_optional(id))));
            each.collect()
        };
        // Features that were set up at different times can have optional dependencies in a cycle.
        let edges =
            without_cycles(&Vec::from_iter(all.iter().copied().map(declared)), 0..all.len());
        let order = post_order(&Vec::from_iter(0..all.len()), |at| &edges[at]);
        order.into_iter().map(|at| all[at]).collect()
    }

    /// The ids of the running features that are meant, in setup order.
    pub(crate) fn ordered_ids(&self, is_meant: impl Fn(&str) -> bool) -> Vec<String> {
        if !self.all_running().any(|running| is_meant(running.launch.file.id())) {
            return Vec::new();
        }
        let ids = self.in_setup_order().into_iter().map(|launch| launch.file.id());
        ids.filter(|id| is_meant(id)).map(str::to_owned).collect()
    }

    /// Gives each launch its state and its rank, and orders the setup.
    pub(crate) fn set_up(&mut self, launches: &mut [Launch], actions: &mut Actions) {
        for tier in [Tier::Service, Tier::Feature] {
            for launch in launches.iter_mut().filter(|launch| launch.file.manifest.tier == tier) {
                let feature = self.entry(launch.file.id());
                launch.state = feature.saved.clone().filter(|_| launch.policy == StatePolicy::Keep);
                launch.rank = feature.running().map(|old| old.launch.rank).unwrap_or_else(|| {
                    self.last_rank += 1;
                    self.last_rank
                });
            }
        }
        actions.push_back(Action::SetUp(launches.to_vec()));
    }

    /// Enters the launches that have started as running.
    pub(crate) fn adopt(&mut self, started: Vec<Launch>, now: Instant, actions: &mut Actions) {
        self.note_changes(&Vec::from_iter(started.iter().map(|launch| launch.file.id())));
        for launch in started {
            let (file, feature) = (launch.file.clone(), self.entry(launch.file.id()));
            feature.on_started(launch, now);
            actions.push_back(Action::Status(StatusChange::Running(file, feature.generation)));
        }
    }

    pub(crate) fn retry(&mut self, trigger: Trigger) {
        self.records.values_mut().for_each(|feature| feature.retry(trigger));
    }

    /// These features have started, stopped or been swapped, which may end a conflict with them.
    pub(crate) fn note_changes(&mut self, changed: &[&str]) {
        for (id, feature) in self.iter_mut() {
            for refusal in &mut feature.refusals {
                refusal.may_fit_now |= match &refusal.cause {
                    Cause::Conflict(Conflict::With(other)) => changed.contains(&&**other),
                    Cause::Conflict(Conflict::Missing) => changed.iter().any(|other| *other != id),
                    _ => false,
                };
            }
        }
    }

    /// How many new builds wait because they do not fit beside the old ones.
    pub(crate) fn count_conflicts(&self) -> usize {
        let running = self.records.values().filter(|feature| feature.running().is_some());
        let refusals = running.flat_map(|feature| &feature.refusals);
        refusals.filter(|refusal| matches!(refusal.cause, Cause::Conflict(_))).count()
    }
}

/// Those of `launches` that have started, with the dependencies that they really have.
pub(crate) fn as_started(launches: &[Launch], started: Vec<Started>) -> Vec<Launch> {
    let by_id: HashMap<_, _> = launches.iter().map(|launch| (launch.file.id(), launch)).collect();
    let each = started.into_iter().filter_map(|Started { id, dependencies }| {
        let planned = *by_id.get(&*id)?;
        let mut launch = Launch { dependencies, state: None, ..planned.clone() };
        launch.neighbours.retain(|file| {
            let id = &file.manifest.id;
            launch.dependencies.contains(id) || !planned.dependencies.contains(id)
        });
        Some(launch)
    });
    each.collect()
}
