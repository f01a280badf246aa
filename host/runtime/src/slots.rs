//! Tells the watchers of slots what has changed.
//!
//! A watcher is told the difference between what it last saw and what is there. So it never hears
//! of a setup that was undone, or of a reload that put back the same values.

use std::collections::HashMap;

use plugyard_protocol::encode;

use crate::invoker::Invoker;
use crate::registry::Registry;
use crate::table::{Role, Row};

/// A value, with the rank of its contributor.
type Contribution = (u64, Box<[u8]>);

/// Does nothing while a plugin is on the stack or features are changing.
#[inline]
pub(crate) fn settle(registry: &Registry, invoker: &Invoker) {
    let has_changes = registry.table.borrow().has_changed_slots();
    if has_changes && invoker.stack.is_empty() && !registry.is_changing.get() {
        tell_watchers(registry, invoker);
    }
}

#[cold]
pub(crate) fn tell_watchers(registry: &Registry, invoker: &Invoker) {
    let changed = registry.table.borrow_mut().take_changed_slots();
    for slot in changed {
        let watchers = registry.table.borrow()[slot].rows(Role::Answers).clone();
        for watcher in watchers.iter() {
            let values = registry.table.borrow()[slot].rows(Role::Fills).clone();
            let now: Vec<_> =
                values.iter().map(|row| (row.owner.rank, row.entry.value.clone())).collect();
            let before = watcher.entry.seen.take();
            tell(invoker, watcher, false, surplus(&before, &now));
            tell(invoker, watcher, true, surplus(&now, &before));
            watcher.entry.seen.replace(now);
        }
    }
}

fn tell<'a>(
    invoker: &Invoker,
    watcher: &Row,
    is_added: bool,
    values: impl Iterator<Item = &'a [u8]>,
) {
    let flag = encode(&is_added).unwrap_or_default();
    for value in values.take_while(|_| watcher.is_live.get()) {
        invoker.notify(watcher, &[&flag, value].concat());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_values_that_are_new_are_a_surplus() {
        let values = |list: &[(u64, &str)]| {
            Vec::from_iter(list.iter().map(|&(rank, text)| (rank, text.as_bytes().into())))
        };
        let (before, now) =
            (values(&[(1, "a"), (2, "b")]), values(&[(1, "a"), (1, "a"), (3, "b")]));
        assert_eq!(Vec::from_iter(surplus(&now, &before)), [b"a", b"b"]);
        assert_eq!(Vec::from_iter(surplus(&before, &now)), [b"b"]);
    }
}
