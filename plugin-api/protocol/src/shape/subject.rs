//! Wraps one type so that it can be probed.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};

use plugyard_abi::Buffer;
use serde::{Deserialize, Serialize};

use super::probe::probe;
use super::question::{Answer, Node, Question};
use super::samples::{Sample, Search};
use crate::encode;

thread_local! {
    static IS_PROBING: Cell<bool> = const { Cell::new(false) };
}

/// Whether a type is being given made-up values on this thread. A panic over one is caught, and is
/// nothing to report.
pub fn is_probing() -> bool {
    IS_PROBING.get()
}

type Ask = fn(&[usize], Question<'_>, Sample, Option<&Search>) -> (Option<Answer>, Option<Buffer>);

/// It is not generic, so each type adds little code to a plugin.
#[derive(Clone, Copy)]
pub(super) struct Subject(Ask);

impl Subject {
    /// A type that is only ever read.
    pub(super) fn readable<'de, T: Deserialize<'de>>() -> Self {
        Self(|path, question, sample, search| (probe::<T>(path, question, sample, search).0, None))
    }

    pub(super) fn writable<'de, T: Deserialize<'de> + Serialize>() -> Self {
        Self(|path, question, sample, search| {
            let (answer, value) = probe::<T>(path, question, sample, search);
            (answer, value.and_then(|value| encode(&value).ok()))
        })
    }

    /// What it asks for at `path`. Without a `search`, that is as the first release found it.
    pub(super) fn node(self, path: &[usize], search: Option<&Search>) -> Option<Node> {
        let answer = match search {
            Some(search) => self.ask(path, Question::Kind, search),
            None => {
                Sample::frozen().find_map(|sample| self.0(path, Question::Kind, sample, None).0)
            }
        };
        if let Some(Answer::Node(node)) = answer { Some(node) } else { None }
    }

    pub(super) fn ask(
        self,
        path: &[usize],
        question: Question<'_>,
        search: &Search,
    ) -> Option<Answer> {
        retry(search, || self.0(path, question, Sample::default(), Some(search)).0)
    }

    /// Builds a value as [`Question::Value`] says, and encodes it.
    pub(super) fn write(
        self,
        path: &[usize],
        fields: Option<&[&'static str]>,
        search: &Search,
    ) -> Option<Buffer> {
        retry(search, || self.0(path, Question::Value(fields), Sample::default(), Some(search)).1)
    }
}

/// Tries other samples for as long as one is refused.
fn retry<T>(search: &Search, attempt: impl Fn() -> Option<T>) -> Option<T> {
    loop {
        let was_probing = IS_PROBING.replace(true);
        let found = panic::catch_unwind(AssertUnwindSafe(&attempt)).ok().flatten();
        IS_PROBING.set(was_probing);
        if !search.advance() || found.is_some() {
            return found;
        }
    }
}
