//! Tells the watchers of slots what has changed.
//!
//! A watcher is told the difference between what it last saw and what is there. So it never hears
//! of a setup that was undone, or of a reload that put back the same values.

use std::collections::HashMap;

use plugyard_abi::Buffer;
use plugyard_protocol::encode;

use super::Runtime;
use super::table::{Role, Row};

/// A value, with the rank of its contributor.
type Contribution = (u64, Buffer);

impl Runtime {
    /// Does nothing while a plugin is on the stack or features are changing.
    #[inline]
    pub(super) fn settle_slots(&self) {
        if self.table.borrow().has_changed_slots()
            && self.stack.is_empty()
            && !self.in_transition.get()
        {
            self.tell_watchers();
        }
    }

    #[cold]
    pub(super) fn tell_watchers(&self) {
        let changed = self.table.borrow_mut().take_changed_slots();
        for slot in changed {
            let watchers = self.table.borrow()[slot].rows(Role::Answers).clone();
            for watcher in watchers.iter() {
                let values = self.table.borrow()[slot].rows(Role::Fills).clone();
                let now: Vec<_> =
                    values.iter().map(|row| (row.owner.rank, row.entry.value.clone())).collect();
                let before = watcher.entry.seen.take();
                self.tell(watcher, false, surplus(&before, &now));
                self.tell(watcher, true, surplus(&now, &before));
                watcher.entry.seen.replace(now);
            }
        }
    }

    fn tell<'a>(&self, watcher: &Row, is_added: bool, values: impl Iterator<Item = &'a [u8]>) {
        let flag = encode(&is_added).unwrap_or_default();
        for value in values.take_while(|_| watcher.is_live.get()) {
            self.notify(watcher, &[&flag, value].concat());
        }
    }
}

/// The values that `list` has more of than `other`, in order.
fn surplus<'a>(
    list: &'a [Contribution],
    other: &'a [Contribution],
) -> impl Iterator<Item = &'a [u8]> {
    let mut counts = HashMap::<_, usize>::new();
    for (rank, value) in other {
        *counts.entry((*rank, &**value)).or_default() += 1;
    }
    list.iter().filter_map(move |(rank, value)| match counts.get_mut(&(*rank, &**value)) {
        Some(count @ 1..) => {
            *count -= 1;
            None
        }
        _ => Some(&**value),
    })
}
