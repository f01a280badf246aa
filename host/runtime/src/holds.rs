//! Keeps calls and futures away from features that cannot take them just now.
//!
//! During a swap such a call could find no instance, or change one that is then rolled back. While a
//! feature blocks the main thread in a call of its own, it would find that feature busy.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use plugyard_loader::activity::Label;

use crate::chain::{Answering, Awaited, Chain};
use crate::instance::Instance;
use crate::item::Kind;
use crate::registry::Registry;
use crate::stack::Stack;
use crate::table::Role;
use crate::tasks::Tasks;

struct Hold {
    /// The features that are starting, if this is a swap. What they begin is part of it.
    members: Option<HashSet<String>>,
    /// The calls that the main thread is waiting for, if this is not a swap.
    awaited: Awaited,
    /// The features to keep calls from, and all from which a call can lead to one.
    guarded: HashSet<String>,
    /// The main thread may itself be waiting for a held call, by a way that the host cannot see.
    until: Option<Instant>,
}

impl Hold {
    fn has_expired(&self) -> bool {
        self.until.is_some_and(|until| until <= Instant::now())
    }
}

/// What wants to run a feature's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Entrant {
    /// A call for which a thread blocks.
    Thread,
    /// A call from another environment.
    Elsewhere,
    /// Any other call.
    Awaited,
    /// One of the feature's own futures.
    Future,
}

pub(crate) struct Holds {
    holds: RefCell<Vec<Hold>>,
    /// Whether something that had to wait may no longer have to.
    pub(crate) has_changed: Cell<bool>,
    registry: Rc<Registry>,
    stack: Arc<Stack>,
    tasks: Rc<Tasks>,
}

impl Holds {
    pub(crate) fn new(registry: Rc<Registry>, stack: Arc<Stack>, tasks: Rc<Tasks>) -> Self {
        Self { holds: RefCell::default(), has_changed: Cell::new(false), registry, stack, tasks }
    }

    /// For a swap in which `members` start in place of `old`. Calls that could reach the old features wait
    /// for `release`, but no longer than `until`.
    pub(crate) fn hold_for_swap(
        &self,
        old: &[Rc<Instance>],
        members: HashSet<String>,
        until: Option<Instant>,
    ) {
        let (awaited, guarded) = (Awaited::default(), self.callers_of(old));
        self.holds.borrow_mut().push(Hold { members: Some(members), awaited, guarded, until });
    }

    /// For a wait of the main thread for a call of `chain`. Other calls of this environment to the
    /// features that are on the stack take their turn after `release`, rather than find them busy.
    pub(crate) fn hold_for_wait(&self, chain: Chain, until: Option<Instant>) {
        let waiting = self.stack.labels().filter_map(|label| self.registry.instance(label.feature));
        let (guarded, mut awaited) =
            (self.callers_of(&Vec::from_iter(waiting)), Awaited::default());
        awaited.chains.insert(chain.id);
        self.holds.borrow_mut().push(Hold { members: None, awaited, guarded, until });
    }

    /// Ends the latest hold.
    pub(crate) fn release(&self) {
        self.holds.borrow_mut().pop();
        self.has_changed.set(true);
    }

    /// Notes that `feature` is answering a call of `chain`.
    pub(crate) fn note(&self, chain: Chain, feature: Option<&'static str>) {
        for hold in self.holds.borrow_mut().iter_mut() {
            if hold.awaited.note(chain, feature) {
                self.has_changed.set(true);
            }
        }
    }

    /// As `note`, for the calls that were in progress when the latest hold began.
    pub(crate) fn note_all(&self, calls: &[Answering]) {
        self.holds
            .borrow_mut()
            .last_mut()
            .into_iter()
            .for_each(|hold| hold.awaited.note_all(calls));
    }

    /// When some of the calls that are held now are to be let through.
    pub(crate) fn next_expiry(&self) -> Option<Instant> {
        self.holds
            .borrow()
            .iter()
            .filter_map(|hold| hold.until)
            .filter(|&until| until > Instant::now())
            .min()
    }

    /// Whether the main thread is blocked until this chain makes progress.
    pub(crate) fn is_awaited(&self, chain: Chain) -> bool {
        self.holds.borrow().iter().any(|hold| hold.awaited.covers(chain))
            || chain.origin.is_some_and(|origin| self.tasks.awaits_one_of(origin))
    }

    pub(crate) fn must_wait(&self, entrant: Entrant, target: &str, chain: Chain) -> bool {
        let holds = self.holds.borrow();
        if holds.is_empty() && self.stack.is_empty() && !self.registry.is_changing.get() {
            return false;
        }
        if entrant == Entrant::Elsewhere {
            if self.may_unblock_caller(target) {
                return false;
            }
            // Another environment may have booted sooner.
            let is_starting = self.registry.instance(target).is_none_or(|own| own.is_starting());
            if self.registry.is_changing.get() && is_starting {
                return true;
            }
        }
        let is_on_stack = self.stack.labels().any(|label| label.feature == target)
            && !holds.last().is_some_and(Hold::has_expired);
        if entrant == Entrant::Future && is_on_stack {
            return !holds.iter().any(|hold| hold.awaited.chains.contains(&chain.id));
        }
        // An awaited call may be waiting for any other future of its feature, as for a lock.
        let own = (entrant == Entrant::Future).then_some(target);
        let is_needed = |own| {
            self.tasks.awaits_one_of(own) || holds.iter().any(|hold| hold.awaited.has_feature(own))
        };
        if self.is_awaited(chain) || own.is_some_and(is_needed) {
            return false;
        }
        entrant == Entrant::Awaited && is_on_stack
            || holds.iter().any(|hold @ Hold { members, guarded, .. }| {
                let is_let_through = match members {
                    Some(members) => {
                        chain.origin.into_iter().chain(own).any(|id| members.contains(id))
                    }
                    // Otherwise two environments that call each other would deadlock.
                    None => chain.origin.is_none(),
                };
                guarded.contains(target) && !is_let_through && !hold.has_expired()
            })
    }

    /// While this environment waits for another, that one may be waiting for this. So a feature
    /// that is set up answers it, although its start is not yet committed.
    fn may_unblock_caller(&self, target: &str) -> bool {
        let is_its_setup = |label: &Label| label.feature == target && label.action == "setup";
        self.holds.borrow().last().is_some_and(|hold| hold.members.is_none())
            && self.registry.instance(target).is_some()
            && !self.stack.labels().any(is_its_setup)
    }

    /// The ids of `features`, of their clients, of the owners of the hooks that they handle and the
    /// slots that they fill, and so on from those.
    pub(crate) fn callers_of(&self, features: &[Rc<Instance>]) -> HashSet<String> {
        let table = self.registry.table.borrow();
        let (mut found, mut open) = (HashSet::new(), features.to_vec());
        while let Some(feature) = open.pop() {
            if !found.insert(feature.id().to_owned()) {
                continue;
            }
            for (item, role) in table.rows_of(&feature).filter_map(|row| row.item) {
                if matches!(role, Role::Answers | Role::Fills)
                    && table[item].key.kind != Kind::Event
                {
                    let callers =
                        [Role::Uses, Role::Declares].map(|role| table[item].rows(role).iter());
                    open.extend(callers.into_iter().flatten().map(|row| row.owner.clone()));
                }
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Weak;

    use super::*;
    use crate::item::Key;
    use crate::table::Entry;
    use crate::testing::{inbox, instance, invoker};
    use crate::waiter::{Serve, Waiter};

    struct Nobody;

    impl Serve for Nobody {
        fn serve_until(&self, _: Option<Instant>, _: &dyn Fn() -> bool) {}
    }

    #[test]
    fn a_swap_holds_each_call_that_could_reach_an_old_feature_except_those_of_its_members() {
        let (registry, inbox, invoker) = (Rc::new(Registry::default()), inbox(), invoker());
        let tasks = Tasks::new(
            invoker.clone(),
            inbox.clone(),
            Waiter(Weak::<Nobody>::new()),
            Rc::default(),
        );
        let holds = Holds::new(registry.clone(), invoker.stack, Rc::new(tasks));
        let [old, relay, other] = ["old", "relay", "other"].map(|id| instance(id, 0, &inbox));
        let register = |owner: &Rc<Instance>, provider, role| {
            let key = Key::new(Kind::Method, Some(provider), "m");
            registry.register(owner, key, role, None, Entry::default()).unwrap();
        };
        [&old, &relay, &other].into_iter().for_each(|own| register(own, own.id(), Role::Answers));
        register(&relay, "old", Role::Uses);
        let held = |entrant, id, origin| {
            ["old", "relay", "other"]
                .map(|target| holds.must_wait(entrant, target, Chain { id, origin }))
        };

        holds.hold_for_swap(std::slice::from_ref(&old), ["old".to_owned()].into(), None);
        for entrant in [Entrant::Thread, Entrant::Awaited] {
            assert_eq!(held(entrant, 1, Some("other")), [true, true, false]);
            assert_eq!(held(entrant, 1, Some("old")), [false; 3]);
        }
        assert_eq!(held(Entrant::Elsewhere, 1, None), [true, true, false]);
        assert_eq!(held(Entrant::Future, 1, Some("other")), [false, true, false]);
        holds.release();
        holds.hold_for_swap(std::slice::from_ref(&old), HashSet::new(), Some(Instant::now()));
        assert_eq!(
            (held(Entrant::Thread, 1, Some("other")), holds.next_expiry()),
            ([false; 3], None)
        );
        holds.release();

        // Now `old` blocks the main thread in a call of chain 1, which `relay` is answering.
        registry.instances.borrow_mut().insert("old".into(), old.clone());
        let frame = holds.stack.push();
        frame.enter(old.label("a handler"));
        let awaited = Chain { id: 1, origin: Some("old") };
        holds.hold_for_wait(awaited, None);
        assert_eq!(held(Entrant::Future, 1, Some("old")), [false; 3]);
        assert_eq!(held(Entrant::Future, 2, Some("other")), [true, true, false]);
        holds.note(awaited, Some("relay"));
        assert_eq!(held(Entrant::Future, 2, Some("other")), [true, false, false]);
        assert_eq!(held(Entrant::Awaited, 2, Some("other")), [true, true, false]);
        assert_eq!(held(Entrant::Thread, 2, Some("relay")), [false; 3]);
        holds.release();
        holds.hold_for_wait(awaited, Some(Instant::now()));
        assert_eq!(held(Entrant::Future, 2, Some("other")), [false; 3]);
    }
}
