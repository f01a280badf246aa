//! What each environment has marked remote, and where two of them do not fit.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use plugyard_common::{AsProblem, Problem};
use plugyard_protocol::compat::Part;
use plugyard_protocol::messages::Signature;
use plugyard_runtime::{Digest, RemoteItem};
use serde::Serialize;

/// How many signatures of one name are kept. An event may still be on its way when its sender has
/// announced other types.
const REMEMBERED: usize = 64;

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum Disagreement<'a> {
    #[error(
        "{} in `{}` and {} in `{}` disagree about `{name}`\n{why}",
        features[0], environments[0], features[1], environments[1]
    )]
    ContractsDiffer {
        name: &'a str,
        features: [&'a str; 2],
        environments: [&'a str; 2],
        #[serde(skip)]
        why: String,
    },
}

impl AsProblem for Disagreement<'_> {}

#[derive(Default)]
pub(super) struct Terms {
    pub(super) own: Vec<RemoteItem>,
    /// By the address of the environment.
    theirs: BTreeMap<String, Vec<RemoteItem>>,
    /// The digests and the types that others have announced for each name, the latest first.
    announced: HashMap<String, Vec<(Digest, Arc<Signature>)>>,
    /// For each method, the digest that all its providers have, if they have the same.
    provided: HashMap<String, Option<Digest>>,
    pub(super) disagreements: Vec<Problem>,
}

impl Terms {
    /// Returns whether they have changed.
    pub(super) fn set_own(&mut self, here: &str, terms: Vec<RemoteItem>) -> bool {
        let has_changed = self.own != terms;
        if has_changed {
            self.own = terms;
            self.compare(here);
        }
        has_changed
    }

    pub(super) fn set_theirs(&mut self, here: &str, peer: &str, terms: Vec<RemoteItem>) {
        for term in &terms {
            let Some((Part::Sender | Part::Client | Part::Listener, signature)) =
                term.types.as_deref()
            else {
                continue;
            };
            let known = self.announced.entry(term.name.clone()).or_default();
            known.retain(|(digest, _)| *digest != term.digest());
            known.truncate(REMEMBERED - 1);
            known.insert(0, (term.digest(), Arc::new(signature.clone())));
        }
        self.theirs.insert(peer.to_owned(), terms);
        self.provided.clear();
        let is_provided =
            |term: &&RemoteItem| term.types.as_ref().is_none_or(|own| own.0 == Part::Provider);
        for term in self.theirs.values().flatten().filter(is_provided) {
            let digest = self.provided.entry(term.name.clone()).or_insert(Some(term.digest()));
            digest.take_if(|digest| *digest != term.digest());
        }
        self.compare(here);
    }

    pub(super) fn types_of(&self, name: &str, digest: Digest) -> Option<Arc<Signature>> {
        self.announced
            .get(name)?
            .iter()
            .find(|(own, _)| *own == digest)
            .map(|(_, types)| types.clone())
    }

    /// Whether the method's providers are known to have the same types, so a call need not tell them.
    pub(super) fn is_provided_as(&self, method: &RemoteItem) -> bool {
        self.provided.get(&method.name) == Some(&Some(method.digest()))
    }

    fn compare(&mut self, here: &str) {
        let mut now = Vec::<Problem>::new();
        let theirs = || {
            self.theirs.iter().flat_map(|(peer, terms)| terms.iter().map(move |term| (peer, term)))
        };
        for (own, (peer, theirs)) in
            self.own.iter().flat_map(|own| theirs().map(move |theirs| (own, theirs)))
        {
            let Some(why) = own.misfit_with(theirs) else { continue };
            let (features, environments) = ([&*own.holder, &theirs.holder], [here, peer]);
            let problem =
                Disagreement::ContractsDiffer { name: &own.name, features, environments, why }
                    .to_problem();
            // Two features that both send and listen may differ in both directions.
            if now.iter().all(|known| known.facts != problem.facts) {
                now.push(problem);
            }
        }
        for new in now.iter().filter(|new| !self.disagreements.contains(new)) {
            log::warn!(target: "plugyard", "{new}");
        }
        self.disagreements = now;
    }
}
