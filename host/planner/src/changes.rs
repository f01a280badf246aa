//! Compares a plan with what runs.

use std::collections::HashSet;
use std::rc::Rc;

use plugyard_common::catalog::{Digest, PluginFile};

use crate::action::{Action, Actions, Launch, LaunchKind};
use crate::candidates::{Build, Planned};
use crate::feature::Reload;
use crate::features::Features;
use crate::input::StatePolicy;
use crate::notice::Notice;
use crate::state::PlannerState;

/// What has to be launched for a plan to hold, in setup order.
#[derive(Debug, Default)]
pub(crate) struct Changes {
    /// The successors of running features, and the newcomers that they depend on. They start
    /// together or not at all.
    pub(crate) swaps: Vec<Launch>,
    /// The other new features, each of which starts or fails by itself.
    pub(crate) starts: Vec<Launch>,
}

impl Changes {
    /// Each chosen build has its digest by now. Those in `with_old_settings` get the settings of the
    /// instance that they replace.
    pub(crate) fn new(
        state: &mut PlannerState,
        Planned { builds, plan, .. }: &Planned,
        with_old_settings: &HashSet<Digest>,
        actions: &mut Actions,
    ) -> Self {
        let mut launches = Vec::new();
        for step in &plan.steps {
            let Build { file, is_in_memory_only, .. } = &builds[step.candidate];
            let Some(&digest) = file.digest.get() else { continue };
            let dependencies: Vec<_> =
                step.dependencies.iter().map(|&at| builds[at].file.id().to_owned()).collect();
            let feature = state.features.entry(file.id());
            let requested = match &mut feature.reload {
                Some(Reload::Wanted(policy, build)) if !is_in_memory_only => {
                    (*build.get_or_insert(digest) == digest).then_some(*policy)
                }
                _ => None,
            };
            let is_same_build = feature.runs(digest) && requested.is_none();
            if let Some(running) = feature.running_mut().filter(|_| is_same_build) {
                running.missing_since = running.missing_since.filter(|_| *is_in_memory_only);
                if std::mem::replace(&mut running.launch.file, file.clone()).path != file.path {
                    actions.push_back(Action::Log(Notice::Moved(file.clone())));
                }
                if !running.is_stale(&dependencies) {
                    continue;
                }
            }
            let old =
                feature.running().filter(|_| !is_same_build && with_old_settings.contains(&digest));
            let neighbours = step.dependencies.iter().chain(&step.elsewhere);
            launches.push(Launch {
                file: file.clone(),
                digest,
                kind: if is_same_build { LaunchKind::NewInputs } else { LaunchKind::NewBuild },
                dependencies,
                neighbours: neighbours.map(|&at| builds[at].file.clone()).collect(),
                settings: old.map_or(&state.folders.settings, |old| &old.launch.settings).clone(),
                policy: requested.unwrap_or(StatePolicy::Keep),
                state: None,
                rank: 0,
            });
        }
        Self::split(launches, &state.features)
    }

    fn split(launches: Vec<Launch>, features: &Features) -> Self {
        let mut swapped = HashSet::new();
        for Launch { file, dependencies, .. } in launches.iter().rev() {
            if features.running(file.id()).is_some() || swapped.contains(file.id()) {
                swapped.insert(file.id().to_owned());
                swapped.extend(dependencies.iter().cloned());
            }
        }
        let (swaps, starts) = launches.into_iter().partition(|own| swapped.contains(own.file.id()));
        Self { swaps, starts }
    }

    pub(crate) fn new_builds(&self) -> Vec<(Rc<PluginFile>, Digest)> {
        let all = self.swaps.iter().chain(&self.starts);
        let new = all.filter(|launch| launch.kind == LaunchKind::NewBuild);
        new.map(|launch| (launch.file.clone(), launch.digest)).collect()
    }
}

/// The running features that are not in the plan, in setup order.
pub(crate) fn unplanned(features: &Features, planned: &Planned) -> Vec<String> {
    let ids: HashSet<_> = planned.chosen().map(|build| build.file.id()).collect();
    features.ordered_ids(|id| !ids.contains(id))
}

/// Those of them that can go before the swap. One that an old instance depends on has to wait.
pub(crate) fn unneeded(features: &Features, planned: &Planned) -> Vec<String> {
    let mut ids = unplanned(features, planned);
    let all = features.all_running().take_while(|_| !ids.is_empty());
    let mut staying = Vec::from_iter(all.filter(|own| !ids.contains(&own.launch.file.manifest.id)));
    while let Some(running) = staying.pop() {
        let needed = ids.extract_if(.., |id| running.launch.dependencies.contains(id));
        staying.extend(needed.filter_map(|id| features.running(&id)));
    }
    ids
}
