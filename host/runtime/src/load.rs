//! Counts what each instance has in flight, where any thread can read it, and bounds that.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use plugyard_common::{Error, error};

/// How many calls one caller may have in flight, and how many futures one feature may have.
pub(crate) const MAX_IN_FLIGHT: usize = 65_536;
/// How many bytes the arguments of those calls may take.
const MAX_BYTES: usize = 256 << 20;

/// The load of one instance, or of all other environments together.
#[derive(Debug, Default)]
pub(crate) struct Load {
    /// The calls that it has made, and that have no outcome yet.
    pub(crate) awaiting: AtomicUsize,
    bytes: AtomicUsize,
    /// The calls that its futures and tasks are at work on.
    pub(crate) answering: AtomicUsize,
    pub(crate) futures: AtomicUsize,
    /// Whether a change is waiting for it and for those that stop with it.
    pub(crate) is_draining: AtomicBool,
}

/// One call that is counted in `awaiting`, until this is dropped.
#[derive(Debug)]
pub(crate) struct Permit(Arc<Load>, usize);

impl Load {
    /// Counts a call that `caller` makes with this many bytes, unless that passes a limit.
    pub(crate) fn permit(self: &Arc<Self>, caller: &str, bytes: usize) -> Result<Permit, Error> {
        let earlier = (self.awaiting.fetch_add(1, Relaxed), self.bytes.fetch_add(bytes, Relaxed));
        let permit = Permit(self.clone(), bytes);
        if earlier.0 >= MAX_IN_FLIGHT || earlier.1 + bytes > MAX_BYTES {
            return Err(error!(
                QueueFull,
                "too many calls are waiting: {caller} may have {MAX_IN_FLIGHT} in flight, with {} MiB of arguments",
                MAX_BYTES >> 20
            ));
        }
        Ok(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.awaiting.fetch_sub(1, Relaxed);
        self.0.bytes.fetch_sub(self.1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_past_either_limit_is_refused_and_not_counted() {
        let load = Arc::<Load>::default();
        let mut permits = Vec::from_iter((0..MAX_IN_FLIGHT).map(|_| load.permit("a", 0).unwrap()));
        assert!(load.permit("a", 0).is_err());
        permits.truncate(1);
        let _large = load.permit("a", MAX_BYTES).unwrap();
        assert!(load.permit("a", 1).is_err());
        assert_eq!(load.awaiting.load(Relaxed), 2);
    }
}
