//! The names that features register under: events, methods, slots and the like.

use std::fmt::{self, Display};

use plugyard_common::{Error, error};
use plugyard_protocol::messages::Signature;
use plugyard_protocol::{Shape, encode};
use serde::{Deserialize, Serialize};

/// The number of an item. It never changes, which is why handles survive reloads.
pub(crate) type ItemId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Event,
    Hook,
    Service,
    Method,
    Handler,
    Slot,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) kind: Kind,
    /// The feature that it belongs to. Events and hooks belong to the whole host.
    pub(crate) scope: Option<String>,
    pub(crate) name: String,
}

impl Key {
    pub(crate) fn new(kind: Kind, scope: Option<&str>, name: &str) -> Self {
        Self { kind, scope: scope.map(str::to_owned), name: name.to_owned() }
    }
}

impl Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} `{}`", self.kind, self.name)
    }
}

/// An event or a method, as two environments must agree on it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RemoteItem {
    /// The provider of a method.
    pub scope: Option<String>,
    /// `Trait.name`.
    pub name: String,
    /// Stands for its types.
    pub digest: u64,
    /// As in a [`Signature`]. It is sent when items are compared, and not with each call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refined: Option<Vec<Shape>>,
    /// A feature that has it so.
    pub holder: String,
}

impl RemoteItem {
    /// Its key in the table, if it is a method.
    pub(crate) fn key(&self) -> Key {
        Key::new(Kind::Method, self.scope.as_deref(), &self.name)
    }

    /// Whether the two name one thing, and give it different types.
    pub fn contradicts(&self, other: &Self) -> bool {
        let mut refined = self.refined.iter().flatten().zip(other.refined.iter().flatten());
        (&self.name, &self.scope) == (&other.name, &other.scope)
            && (self.digest != other.digest
                || refined.any(|(a, b)| a.known_difference(b).is_some()))
    }
}

/// Refuses an event or a method that holds something with a meaning in one environment only.
pub(crate) fn check_crossing(name: &str, signature: &Signature) -> Result<(), Error> {
    match signature.places(Shape::is_handler).first() {
        None => Ok(()),
        Some(place) => Err(error!(
            Mismatch,
            "`{name}` cannot cross between environments: `{place}` is a `Handler`, which works only where it was made\n\
             help: pass a name or an id, and add a remote method that takes it"
        )),
    }
}

/// Stands for the types of a signature, if it is marked remote.
pub fn digest(signature: &Signature) -> Option<u64> {
    let shapes: Vec<_> = signature.parameters.iter().map(|(_, shape)| shape).collect();
    let encoded = signature.remote.then(|| encode(&(shapes, &signature.result)))?.ok()?;
    blake3::hash(&encoded).as_bytes().first_chunk().copied().map(u64::from_le_bytes)
}
