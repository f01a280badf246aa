//! Tracks which calls have caused which others.
//!
//! The host waits for a call before a reload, and for a caller that blocks. It must then let through all that
//! the call needs. A call that is made while another is being answered is in the same chain, in any
//! environment.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// A first call, and all that follow from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Chain {
    pub(crate) id: u64,
    /// The feature of this environment whose thread or own future has made the first call.
    pub(crate) origin: Option<&'static str>,
}

thread_local! {
    static CURRENT: Cell<Option<Chain>> = const { Cell::new(None) };
}

impl Chain {
    /// The chain of the call that this thread is answering.
    pub(crate) fn current() -> Option<Self> {
        CURRENT.get()
    }

    /// The chain of a call that `origin` makes now.
    pub(crate) fn for_call(origin: Option<&'static str>) -> Self {
        static LAST: LazyLock<AtomicU64> =
            LazyLock::new(|| plugyard_common::random::number().into());
        Self::current().unwrap_or_else(|| Self { id: LAST.fetch_add(1, Ordering::Relaxed), origin })
    }
}

/// Makes `chain` the current one while `body` runs.
pub(crate) fn within<T>(chain: Option<Chain>, body: impl FnOnce() -> T) -> T {
    struct Restore(Option<Chain>);

    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }

    let _outer = Restore(CURRENT.replace(chain));
    body()
}

/// The chain of a call, and the feature that is answering it unless another environment is.
pub(crate) type Answering = (Chain, Option<&'static str>);

/// Chains that the host waits for, and the features that are answering their calls.
#[derive(Default)]
pub(crate) struct Awaited {
    pub(crate) chains: std::collections::HashSet<u64>,
    features: Vec<&'static str>,
}

impl Awaited {
    /// Notes that `feature`, or with none another environment, is answering a call of `chain`. Returns
    /// whether that makes more awaited.
    pub(crate) fn note(&mut self, chain: Chain, feature: Option<&'static str>) -> bool {
        if !self.covers(chain) {
            return false;
        }
        let new_feature = feature.filter(|feature| !self.has_feature(feature));
        self.features.extend(new_feature);
        self.chains.insert(chain.id) || new_feature.is_some()
    }

    /// As `note`, for calls that may have followed from each other in any order.
    pub(crate) fn note_all(&mut self, calls: &[Answering]) {
        while calls.iter().filter(|&&(chain, feature)| self.note(chain, feature)).count() > 0 {}
    }

    pub(crate) fn has_feature(&self, feature: &str) -> bool {
        self.features.contains(&feature)
    }

    /// A feature may have handed an awaited call to its thread, where the host loses track of it. So
    /// every chain that such a feature begins counts too.
    pub(crate) fn covers(&self, chain: Chain) -> bool {
        self.chains.contains(&chain.id)
            || chain.origin.is_some_and(|origin| self.has_feature(origin))
    }
}
