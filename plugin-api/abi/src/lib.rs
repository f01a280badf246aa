//! The binary boundary between a Plugyard host and its plugins. Authors use `plugyard-api`.
//!
//! A library exports one symbol, an [`Entry`], which hands out tables by revisioned name. The host
//! gives each feature a [`Port`] to talk back through. Everything else that crosses is bytes:
//! borrowed on the way in, and written into the receiver's own [`Sink`] on the way out, so no
//! allocator ever frees another's memory. A port may also have a [lane], which is quicker.
//!
//! Every `repr(C)` type here is frozen, down to its field names. A new ability is a new table.
//!
//! The Rust API over those types is safe, with one duty left to whoever unmaps a library: every
//! [`Callback`], [`Job`] and table that came from it must be gone first.

#![expect(unsafe_code, reason = "this crate is the boundary")]

/// Pins a type's size and the offset of each field, for 64-bit targets.
macro_rules! frozen {
    ($type:ty, $size:literal $(, $field:tt @ $offset:literal)*) => {
        #[cfg(target_pointer_width = "64")]
        const _: () = assert!(
            size_of::<$type>() == $size $(&& std::mem::offset_of!($type, $field) == $offset)*,
            "this would break every plugin already built"
        );
    };
}

mod bytes;
mod callback;
mod entry;
mod feature;
mod guard;
pub mod lane;
mod port;
mod query;
mod status;

pub use bytes::{Buffer, Bytes, Sink};
pub use callback::{Callback, Job, Writer};
pub use entry::{ENTRY_SYMBOL, Entry, Table, TableError, VERSION};
pub use feature::{Export, FeatureTable};
pub use guard::{guard, note_panic_location};
pub use port::{Endpoint, Port, SharedPort};
pub use query::{Answer, QueryTable};
pub use status::Status;
