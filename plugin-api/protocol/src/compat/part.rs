//! Who writes what to whom, in each kind of exchange.

use serde::{Deserialize, Serialize};

use super::{Difference, Types};

/// What a feature does with an event, a method, a slot or a hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Part {
    /// It answers a method.
    Provider,
    /// It calls a method.
    Client,
    /// It dispatches an event.
    Sender,
    /// It listens to an event.
    Listener,
    /// It reads a slot.
    SlotOwner,
    /// It adds to a slot.
    Contributor,
    /// It fires a hook.
    HookOwner,
    /// It handles a hook.
    HookHandler,
}

impl Part {
    /// The part of those that it exchanges values with.
    #[must_use]
    pub fn counterpart(self) -> Self {
        match self {
            Self::Provider => Self::Client,
            Self::Client => Self::Provider,
            Self::Sender => Self::Listener,
            Self::Listener => Self::Sender,
            Self::SlotOwner => Self::Contributor,
            Self::Contributor => Self::SlotOwner,
            Self::HookOwner => Self::HookHandler,
            Self::HookHandler => Self::HookOwner,
        }
    }

    /// The differences in all that passes between a side in this part and one in `other`. Those in
    /// what the second side writes are [reversed](Difference::is_reversed).
    pub fn compare(self, ours: &Types, other: Self, theirs: &Types) -> Vec<Difference> {
        let is_waterfall = ours.passes_value_on() && theirs.passes_value_on();
        let back = |differences: Vec<Difference>| differences.into_iter().map(Difference::reversed);
        match (self, other) {
            _ if ours.signature == theirs.signature => Vec::new(),
            (Self::Sender, Self::Listener) | (Self::Contributor, Self::SlotOwner) => {
                ours.arguments_for(theirs)
            }
            (Self::HookOwner, Self::HookHandler) if is_waterfall => {
                ours.waterfall_to(theirs).into_iter().chain(back(theirs.result_for(ours))).collect()
            }
            // The result of one handler is the argument of the next.
            (Self::HookHandler, Self::HookHandler) if is_waterfall => ours
                .waterfall_to(theirs)
                .into_iter()
                .chain(back(theirs.waterfall_to(ours)))
                .collect(),
            (Self::Client, Self::Provider) | (Self::HookOwner, Self::HookHandler) => {
                ours.call_of(theirs)
            }
            _ if other == self.counterpart() => back(other.compare(theirs, self, ours)).collect(),
            _ => Vec::new(),
        }
    }
}
