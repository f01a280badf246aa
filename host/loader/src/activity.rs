//! Which feature's code each thread is in, in a form that a signal handler can read.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Mutex;

use plugyard_common::sync::lock;

/// A feature, and something that it does. Each distinct label is made once and never freed.
#[derive(Debug)]
pub struct Label {
    /// The id of the feature.
    pub feature: &'static str,
    /// What it does, as in `setup`.
    pub action: &'static str,
}

thread_local! {
    /// The label of each thread. A call through the lane sets it directly.
    pub static CURRENT: Cell<Option<&'static Label>> = const { Cell::new(None) };
}

impl Label {
    /// The one label of this feature and this action.
    pub fn new(feature: &str, action: &str) -> &'static Self {
        static KNOWN: Mutex<BTreeMap<&str, &Label>> = Mutex::new(BTreeMap::new());
        let mut known = lock(&KNOWN);
        let key = format!("{feature} {action}");
        known.get(&*key).copied().unwrap_or_else(|| {
            let key: &'static str = key.leak();
            let label = Self { feature: &key[..feature.len()], action: &key[feature.len() + 1..] };
            known.entry(key).or_insert(Box::leak(Box::new(label)))
        })
    }
}

impl Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.feature, self.action)
    }
}

/// The label of this thread, if it is in a feature's code.
#[inline]
pub fn current() -> Option<&'static Label> {
    CURRENT.get()
}

/// Marks this thread with `label`.
#[inline]
pub fn set(label: Option<&'static Label>) {
    CURRENT.set(label);
}

/// Marks this thread with `label` until the guard is dropped.
#[inline]
pub fn enter(label: &'static Label) -> Entered {
    Entered(CURRENT.replace(Some(label)))
}

/// Puts back the earlier label when it is dropped.
#[derive(Debug)]
#[must_use]
pub struct Entered(Option<&'static Label>);

impl Drop for Entered {
    #[inline]
    fn drop(&mut self) {
        set(self.0);
    }
}
