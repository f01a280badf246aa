//! Made-up values, which get a probe past a map's key or a tuple's earlier elements.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

/// One of these satisfies most types that are parsed from text.
const TEXTS: [&str; 20] = [
    "1",
    "1.0.0",
    "127.0.0.1",
    "127.0.0.1:1",
    "http://localhost/",
    "2000-01-01T00:00:00Z",
    "00000000-0000-0000-0000-000000000000",
    "a",
    "2000-01-01",
    "00:00:00",
    "2000-01-01T00:00:00",
    "2000-01-01 00:00:00.0 +00:00:00",
    "2000-01-01T00:00:00+00:00[UTC]",
    "1s",
    "PT1S",
    "a@example.com",
    "127.0.0.0/8",
    "::1",
    "UTC",
    "00000000000000000000000000",
];

const NUMBERS: [u8; 4] = [1, 0, 100, 200];
const BYTES: [&[u8]; 4] = [&[], &[1; 4], &[1; 16], &[1; 32]];

/// One of each kind of value.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sample {
    text: usize,
    other: usize,
}

impl Sample {
    /// Those with which frozen shapes are traced. Only the text varies.
    pub(super) fn frozen() -> impl Iterator<Item = Self> {
        (0..7).map(|text| Self { text, other: 0 })
    }

    pub(super) fn text(self) -> &'static str {
        TEXTS[self.text]
    }

    pub(super) fn number(self) -> u8 {
        NUMBERS[self.other % NUMBERS.len()]
    }

    pub(super) fn bytes(self) -> &'static [u8] {
        BYTES[self.other % BYTES.len()]
    }

    pub(super) fn variant(self, count: usize) -> usize {
        self.other % count.max(1)
    }

    /// Whether a type that takes anything is offered the text, and not the number.
    pub(super) fn prefers_text(self) -> bool {
        self.other > 0
    }
}

/// Finds, for each type by itself, a sample that it accepts.
#[derive(Debug, Default)]
pub(super) struct Search {
    /// How many samples each type has refused.
    refusals: RefCell<BTreeMap<&'static str, usize>>,
    /// The innermost type that has refused its sample in this probe, and has others left to try.
    culprit: Cell<Option<&'static str>>,
}

impl Search {
    /// `None` for a type that has refused nothing so far.
    pub(super) fn sample_for(&self, type_name: &str) -> Option<Sample> {
        self.refusals.borrow().get(type_name).map(|&index| Sample { text: index, other: index })
    }

    pub(super) fn note_refusal(&self, type_name: &'static str) {
        let has_more = self.sample_for(type_name).is_none_or(|own| own.text + 1 < TEXTS.len());
        self.culprit.set(self.culprit.get().or(has_more.then_some(type_name)));
    }

    /// Moves on to the next sample of the latest culprit. Returns whether there was one.
    pub(super) fn advance(&self) -> bool {
        let culprit = self.culprit.take();
        culprit.inspect(|name| *self.refusals.borrow_mut().entry(name).or_default() += 1).is_some()
    }
}
