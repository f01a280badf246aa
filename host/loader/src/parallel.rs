//! Spreads work on many files over the processor's cores.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::{panic, thread};

/// With fewer items than this for each, a thread costs more than it saves.
const MIN_ITEMS_PER_THREAD: usize = 4;
/// More would only queue for the file system.
const MAX_THREADS: usize = 8;

/// The result of `work` for each item, in their order.
pub fn map<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let threads = match (items.len() / MIN_ITEMS_PER_THREAD).min(MAX_THREADS) {
        0 | 1 => return items.iter().map(work).collect(),
        most => thread::available_parallelism().map_or(1, |cores| most.min(cores.get())),
    };
    let next = AtomicUsize::new(0);
    let take_turns = || {
        let positions = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        Vec::from_iter(positions.map_while(|at| Some((at, work(items.get(at)?)))))
    };
    let mut results = thread::scope(|scope| {
        // If there is no thread to be had, this one does it all.
        let spawn =
            |_| thread::Builder::new().name("loader".to_owned()).spawn_scoped(scope, take_turns);
        let helpers = Vec::from_iter((1..threads).flat_map(spawn));
        let mut results = take_turns();
        for helper in helpers {
            results.extend(helper.join().unwrap_or_else(|payload| panic::resume_unwind(payload)));
        }
        results
    });
    results.sort_by_key(|&(at, _)| at);
    results.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_item_is_worked_on_once_and_the_order_is_kept() {
        for len in [0, 1, 7, 8, 1_000] {
            let items = Vec::from_iter(0..len);
            assert_eq!(
                super::map(&items, |item| item * 2),
                Vec::from_iter((0..len).map(|n| n * 2))
            );
        }
    }
}
