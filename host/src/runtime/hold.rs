//! Keeps other threads' calls away from features that are being swapped.
//!
//! Such a call could find no instance, or change one that is then rolled back.

use std::collections::HashSet;
use std::rc::Rc;
use std::time::Instant;

use super::Runtime;
use super::inbox::Question;
use super::instance::Instance;
use super::table::{Kind, Role};

pub(super) struct Hold {
    /// The features that are starting. Their own threads are part of the swap.
    members: HashSet<String>,
    /// The features that are being replaced, and all from which a call can lead to one.
    guarded: HashSet<String>,
    /// The swap may itself be waiting for a held call, by a way that the host cannot see.
    until: Option<Instant>,
}

impl Runtime {
    /// Runs `swap`, in which `members` start in place of `old`. Calls that could reach the old
    /// features wait for it to end, though not for longer than twice the stop timeout.
    pub(crate) fn holding<T>(
        &self,
        old: &[Rc<Instance>],
        members: HashSet<String>,
        swap: impl FnOnce() -> T,
    ) -> T {
        let until = Instant::now().checked_add(self.stop_timeout.saturating_mul(2));
        self.hold.replace(Some(Hold { members, guarded: self.callers_of(old), until }));
        let outcome = swap();
        self.hold.take();
        outcome
    }

    /// When the calls that are held now are to be let through.
    pub(super) fn end_of_hold(&self) -> Option<Instant> {
        self.hold.borrow().as_ref()?.until.filter(|&until| until > Instant::now())
    }

    pub(super) fn must_wait(&self, caller: &str, question: &Question) -> bool {
        let Some(Hold { members, guarded, until }) = &*self.hold.borrow() else { return false };
        let table = self.table.borrow();
        let target = match *question {
            Question::Call(item) => table.get(item).and_then(|item| item.key.scope.as_deref()),
            // It may be firing a hook.
            Question::Request => Some(caller),
        };
        target.is_some_and(|target| guarded.contains(target))
            && !members.contains(caller)
            && !self.awaits_task_of(caller)
            && until.is_none_or(|until| Instant::now() < until)
    }

    /// The ids of `features`, of their clients, of the owners of the hooks that they handle and the
    /// slots that they fill, and so on from those.
    fn callers_of(&self, features: &[Rc<Instance>]) -> HashSet<String> {
        let table = self.table.borrow();
        let (mut found, mut open) = (HashSet::new(), features.to_vec());
        while let Some(feature) = open.pop() {
            if !found.insert(feature.id().to_owned()) {
                continue;
            }
            for (item, role) in feature.rows.borrow().values().filter_map(|row| row.item) {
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
