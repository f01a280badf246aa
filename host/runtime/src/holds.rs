//! Keeps other threads' calls away from features that cannot take them just now.
//!
//! During a swap such a call could find no instance, or change one that is then rolled back.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use plugyard_loader::activity::Label;

use crate::inbox::{Caller, Question};
use crate::instance::Instance;
use crate::item::Kind;
use crate::registry::Registry;
use crate::stack::Stack;
use crate::table::Role;
use crate::tasks::Tasks;

struct Hold {
    /// The features that are starting, if this is a swap. Their own threads are part of it.
    members: Option<HashSet<String>>,
    /// The features to keep calls from, and all from which a call can lead to one.
    guarded: HashSet<String>,
    /// The main thread may itself be waiting for a held call, by a way that the host cannot see.
    until: Option<Instant>,
}

pub(crate) struct Holds {
    holds: RefCell<Vec<Hold>>,
    registry: Rc<Registry>,
    stack: Arc<Stack>,
    tasks: Rc<Tasks>,
}

impl Holds {
    pub(crate) fn new(registry: Rc<Registry>, stack: Arc<Stack>, tasks: Rc<Tasks>) -> Self {
        Self { holds: RefCell::default(), registry, stack, tasks }
    }

    /// For a swap in which `members` start in place of `old`. Calls that could reach the old features
    /// wait for `release`, though not past `until`.
    pub(crate) fn hold_for_swap(
        &self,
        old: &[Rc<Instance>],
        members: HashSet<String>,
        until: Option<Instant>,
    ) {
        self.holds.borrow_mut().push(Hold {
            members: Some(members),
            guarded: self.callers_of(old),
            until,
        });
    }

    /// For a wait for another environment. Calls of this one's threads to the features that are on the
    /// stack take their turn after `release`, rather than find them busy.
    pub(crate) fn hold_for_remote_call(&self, until: Option<Instant>) {
        let waiting = self.stack.labels().filter_map(|label| self.registry.instance(label.feature));
        let guarded = self.callers_of(&Vec::from_iter(waiting));
        self.holds.borrow_mut().push(Hold { members: None, guarded, until });
    }

    /// Ends the latest hold.
    pub(crate) fn release(&self) {
        self.holds.borrow_mut().pop();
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

    pub(crate) fn must_wait(&self, caller: &Caller) -> bool {
        let table = self.registry.table.borrow();
        let (thread_of, target) = match caller {
            Caller::Thread(link, Question::Call(item)) => {
                (Some(link.feature), table.get(*item).and_then(|item| item.key.scope.as_deref()))
            }
            // It may be firing a hook.
            Caller::Thread(link, Question::Request) => (Some(link.feature), Some(link.feature)),
            Caller::Elsewhere(method) => (None, method.scope.as_deref()),
        };
        let Some(target) = target else { return false };
        if thread_of.is_none() && self.may_unblock_caller(target) {
            return false;
        }
        // Another environment may have booted sooner.
        if thread_of.is_none()
            && self.registry.is_changing.get()
            && self.registry.instance(target).is_none_or(|own| own.is_starting())
        {
            return true;
        }
        self.holds.borrow().iter().any(|Hold { members, guarded, until }| {
            let is_let_through = match (thread_of, members) {
                (Some(id), members) => {
                    members.iter().any(|members| members.contains(id))
                        || self.tasks.awaits_one_of(id)
                }
                // Or two environments that call each other would wait for each other.
                (None, members) => members.is_none(),
            };
            guarded.contains(target)
                && !is_let_through
                && until.is_none_or(|until| Instant::now() < until)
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
    fn callers_of(&self, features: &[Rc<Instance>]) -> HashSet<String> {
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
    use crate::item::{Key, RemoteItem};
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
            registry.register(owner, key, role, Entry::default()).unwrap().receipt().item
        };
        let methods =
            [&old, &relay, &other].map(|owner| register(owner, owner.id(), Role::Answers));
        register(&relay, "old", Role::Uses);
        let held = |caller: &Instance| {
            methods.map(|item| {
                holds.must_wait(&Caller::Thread(caller.link.clone(), Question::Call(item)))
            })
        };

        holds.hold_for_swap(std::slice::from_ref(&old), ["old".to_owned()].into(), None);
        assert_eq!((held(&other), held(&old)), ([true, true, false], [false; 3]));
        let (name, digest, refined, holder) = Default::default();
        assert!(holds.must_wait(&Caller::Elsewhere(RemoteItem {
            scope: Some("old".into()),
            name,
            digest,
            refined,
            holder
        })));
        holds.release();
        holds.hold_for_swap(&[old], HashSet::new(), Some(Instant::now()));
        assert_eq!((held(&other), holds.next_expiry()), ([false; 3], None));
    }
}
