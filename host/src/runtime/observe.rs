//! Shows events to somebody outside the application, for as long as anybody is looking.

use plugyard_protocol::Decoder;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Runtime;
use super::table::Item;
use crate::json::Json;

/// Sees events as they are delivered.
pub(crate) type Observer = Box<dyn Fn(&Sighting<'_>)>;

/// Which events the observer is shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Interest {
    #[default]
    None,
    Remote,
    All,
}

pub(crate) struct Sighting<'a> {
    pub(crate) sender: &'a str,
    pub(crate) payload: &'a [u8],
    item: &'a Item,
}

impl Sighting<'_> {
    pub(crate) fn name(&self) -> &str {
        &self.item.key.name
    }

    pub(crate) fn is_remote(&self) -> bool {
        self.item.remote.is_some()
    }

    /// By name, in order.
    pub(crate) fn arguments(&self) -> Vec<(String, Value)> {
        let mut decoder = Decoder::new(self.payload);
        let names = self.item.signature().into_iter().flat_map(|signature| &signature.parameters);
        names.map_while(|(name, _)| Some((name.clone(), decoder.take::<Json>().ok()?.0))).collect()
    }
}

impl Runtime {
    pub(crate) fn set_interest(&self, interest: Interest) {
        self.interest.set(interest);
    }

    pub(super) fn observe(&self, sender: &str, item: &Item, payload: &[u8]) {
        let is_wanted = match self.interest.get() {
            Interest::None => false,
            Interest::Remote => item.remote.is_some(),
            Interest::All => true,
        };
        if let Some(observer) = self.observer.as_ref().filter(|_| is_wanted) {
            observer(&Sighting { sender, payload, item });
        }
    }
}
