//! The names that features register under: events, methods, slots and the like.

use std::fmt::{self, Display};

use plugyard_common::{Error, error};
use plugyard_protocol::compat::{Part, Types, first_misfit};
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
    /// See [`Digest::shapes`].
    pub digest: u64,
    /// See [`Digest::details`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub details: Option<u64>,
    /// A feature that has it so.
    pub holder: String,
    /// That feature's part, and its types in full. A host of the first release sends none, and nor does
    /// a call to a provider that is known to have the same digest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub types: Option<Box<(Part, Signature)>>,
}

impl RemoteItem {
    /// One that tells no more of its types than their digest.
    pub fn new(scope: Option<&str>, name: &str, digest: Digest, holder: &str) -> Self {
        let (scope, name, holder) = (scope.map(str::to_owned), name.to_owned(), holder.to_owned());
        Self { scope, name, digest: digest.shapes, details: digest.details, holder, types: None }
    }

    /// What stands for its types.
    pub fn digest(&self) -> Digest {
        Digest { shapes: self.digest, details: self.details }
    }

    /// Its key in the table, if it is a method.
    pub(crate) fn key(&self) -> Key {
        Key::new(Kind::Method, self.scope.as_deref(), &self.name)
    }

    /// If the two name one thing and do not fit, says why.
    pub fn misfit_with(&self, other: &Self) -> Option<String> {
        if (&self.name, &self.scope) != (&other.name, &other.scope) {
            return None;
        }
        let Some(((our_part, ours), (their_part, theirs))) =
            self.types.as_deref().zip(other.types.as_deref())
        else {
            return (self.digest != other.digest).then(|| UNDESCRIBED.to_owned());
        };
        let [ours, theirs] = [ours, theirs].map(|signature| Types::from(signature.clone()));
        let misfit =
            |our_part: Part, their_part| first_misfit(our_part.compare(&ours, their_part, &theirs));
        let misfit = match (*our_part, *their_part) {
            // Neither can read what the other reads, so no sender suits both.
            (Part::Listener, Part::Listener) => {
                misfit(Part::Listener, Part::Sender).and(misfit(Part::Sender, Part::Listener))
            }
            (our_part, their_part) => misfit(our_part, their_part),
        };
        Some(misfit?.explain([&self.holder, &other.holder]))
    }
}

/// Why two digests that differ are not looked into.
pub(crate) const UNDESCRIBED: &str = "note: a host that does not describe its types needs the very same ones\n\
     help: upgrade that host, or build both against the same version of their contract";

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
pub fn digest(signature: &Signature) -> Option<Digest> {
    fn hash(value: &impl Serialize) -> Option<u64> {
        blake3::hash(&encode(value).ok()?).as_bytes().first_chunk().copied().map(u64::from_le_bytes)
    }
    let shapes: Vec<_> = signature.parameters.iter().map(|(_, shape)| shape).collect();
    let shapes = signature.remote.then(|| hash(&(shapes, &signature.result)))??;
    let is_described = signature.attributes.is_some();
    let details =
        is_described.then(|| hash(&(&signature.refined, &signature.attributes))).flatten();
    Some(Digest { shapes, details })
}

/// Stands for the types of an event or a method in each message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    /// Of the frozen shapes, which is all that a host of the first release knows.
    pub shapes: u64,
    /// Of all else that is known of the types, if anything is.
    pub details: Option<u64>,
}

impl Digest {
    /// Whether the two are the same, as far as both know. Then their types need not be compared.
    pub fn matches(self, other: Self) -> bool {
        self.shapes == other.shapes && self.details.zip(other.details).is_none_or(|(a, b)| a == b)
    }
}
