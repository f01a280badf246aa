//! Shows events to somebody outside the application, for as long as anybody is looking.

use std::cell::Cell;

use plugyard_common::json::Json;
use plugyard_protocol::Decoder;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::table::{Item, Role};

/// Sees events as they are delivered.
pub(crate) type Observer = Box<dyn Fn(&ObservedEvent<'_>)>;

/// Which events the observer is shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Interest {
    /// No events, so they cost nothing more.
    #[default]
    None,
    /// Those that are marked remote.
    Remote,
    /// Every event.
    All,
}

/// An event that is about to be delivered.
pub struct ObservedEvent<'a> {
    /// Who has dispatched it.
    pub sender: &'a str,
    /// Its encoded arguments.
    pub payload: &'a [u8],
    item: &'a Item,
}

impl ObservedEvent<'_> {
    /// `Trait.on_event`.
    pub fn name(&self) -> &str {
        &self.item.key.name
    }

    /// Whether it is marked remote.
    pub fn is_remote(&self) -> bool {
        self.item.remote.is_some()
    }

    /// Its arguments by name, in order.
    pub fn arguments(&self) -> Vec<(String, Value)> {
        let mut decoder = Decoder::new(self.payload);
        let own = self.item.rows(Role::Uses).iter().find(|row| row.owner.id() == self.sender);
        let own = own.and_then(|row| Some(row.entry.version.as_ref()?.signature()));
        let names = own
            .or_else(|| self.item.signature())
            .into_iter()
            .flat_map(|signature| &signature.parameters);
        names.map_while(|(name, _)| Some((name.clone(), decoder.take::<Json>().ok()?.0))).collect()
    }
}

#[derive(Default)]
pub(crate) struct EventTap {
    pub(crate) observer: Option<Observer>,
    pub(crate) interest: Cell<Interest>,
}

impl EventTap {
    pub(crate) fn observe(&self, sender: &str, item: &Item, payload: &[u8]) {
        let is_wanted = match self.interest.get() {
            Interest::None => false,
            Interest::Remote => item.remote.is_some(),
            Interest::All => true,
        };
        if let Some(observer) = self.observer.as_ref().filter(|_| is_wanted) {
            observer(&ObservedEvent { sender, payload, item });
        }
    }
}
