//! Lets the features that are about to stop finish their calls, while the main loop goes on.
//!
//! A new call that one of them would answer with a future waits for its successor, unless a call in
//! progress may need it.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::chain::{Answering, Awaited, Chain};
use crate::instance::Instance;

#[derive(Default)]
pub(crate) struct Drain(RefCell<Option<Draining>>);

struct Draining {
    features: Vec<Rc<Instance>>,
    deadline: Option<Instant>,
    awaited: Awaited,
}

impl Draining {
    fn has(&self, feature: &str) -> bool {
        self.features.iter().any(|own| own.id() == feature)
    }
}

impl Drop for Draining {
    fn drop(&mut self) {
        self.features.iter().for_each(|own| own.link.load.is_draining.store(false, Relaxed));
    }
}

impl Drain {
    /// Returns whether there is anything to wait for.
    pub(crate) fn begin(&self, features: Vec<Rc<Instance>>, deadline: Option<Instant>) -> bool {
        features.iter().for_each(|own| own.link.load.is_draining.store(true, Relaxed));
        self.0.replace(Some(Draining { features, deadline, awaited: Awaited::default() }));
        !self.end_if_done()
    }

    pub(crate) fn is_active(&self) -> bool {
        self.0.borrow().is_some()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.0.borrow().as_ref()?.deadline
    }

    /// Ends it if every call has finished or the time is up. Returns whether it is over.
    pub(crate) fn end_if_done(&self) -> bool {
        self.0.borrow_mut().take_if(|Draining { features, deadline, .. }| {
            !features.iter().any(|feature| feature.is_answering())
                || deadline.is_some_and(|deadline| deadline <= Instant::now())
        });
        !self.is_active()
    }

    /// Works out afresh what is waited for, from the calls that features are answering.
    pub(crate) fn refresh(&self, being_answered: impl FnOnce() -> Vec<Answering>) {
        let Some(draining) = &mut *self.0.borrow_mut() else { return };
        let (calls, mut awaited) = (being_answered(), Awaited::default());
        let theirs =
            calls.iter().filter(|(_, feature)| feature.is_some_and(|own| draining.has(own)));
        awaited.chains = theirs.map(|(chain, _)| chain.id).collect();
        awaited.note_all(&calls);
        draining.awaited = awaited;
    }

    /// Notes that `feature`, or with none another environment, has begun to answer a call of `chain`.
    pub(crate) fn note(&self, chain: Chain, feature: Option<&'static str>) {
        if let Some(draining) = &mut *self.0.borrow_mut() {
            if feature.is_some_and(|own| draining.has(own)) {
                draining.awaited.chains.insert(chain.id);
            }
            draining.awaited.note(chain, feature);
        }
    }

    /// Whether a call of `chain`, which `callee` may answer with a future, has to wait.
    pub(crate) fn holds(&self, callee: &str, chain: Chain) -> bool {
        self.0.borrow().as_ref().is_some_and(|own| own.has(callee) && !own.awaited.covers(chain))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{inbox, instance};

    #[test]
    fn only_what_a_call_in_progress_may_need_gets_through() {
        let (drain, old) = (Drain::default(), instance("old", 0, &inbox()));
        let chain = |id, origin| Chain { id, origin: Some(origin) };
        assert!(!drain.begin(vec![old.clone()], None) && !drain.holds("old", chain(1, "web")));

        old.link.load.answering.store(1, Relaxed);
        assert!(!drain.begin(vec![old.clone()], Some(Instant::now())));
        assert!(drain.begin(vec![old.clone()], None));
        let (awaited, other) = (chain(1, "web"), chain(2, "web"));
        drain.refresh(|| {
            let by_features = [
                (chain(5, "helper"), "further"),
                (awaited, "helper"),
                (awaited, "old"),
                (other, "bystander"),
            ];
            by_features
                .map(|(chain, feature)| (chain, Some(feature)))
                .into_iter()
                .chain([(chain(6, "further"), None)])
                .collect()
        });
        let chains = [awaited, other, chain(3, "helper"), chain(4, "bystander")];
        assert_eq!(chains.map(|chain| drain.holds("old", chain)), [false, true, false, true]);
        assert!(
            !drain.holds("bystander", other) && !drain.holds("old", Chain { id: 6, origin: None })
        );

        drain.note(chain(3, "helper"), Some("old"));
        drain.note(chain(3, "helper"), Some("bystander"));
        assert!(!drain.holds("old", chain(4, "bystander")) && !drain.end_if_done());
        old.link.load.answering.store(0, Relaxed);
        assert!(drain.end_if_done() && !drain.holds("old", other));
    }
}
