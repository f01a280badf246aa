//! Carries events, calls and commands between environments, over sockets or NATS.

mod connection;
mod framing;
mod hub;
#[cfg_attr(not(feature = "nats"), path = "no_nats.rs")]
mod nats;
mod node;
mod reader;
mod terms;
#[cfg(test)]
mod tests;

pub(crate) use connection::Connection;
pub(crate) use framing::{frame, receive, send};
pub(crate) use hub::Hub;
pub(crate) use nats::Nats;
pub use node::IsWanted;
pub(crate) use node::{CommandHandler, EVERYONE, Node, RECHECK};

/// Any bytes may come over a socket. What decodes, encodes to bytes that a round trip leaves alone.
#[cfg(fuzzing)]
pub fn fuzz_frames(mut bytes: &[u8]) {
    use plugyard_protocol::{decode, encode};

    let again = |bytes: &[u8]| encode(&decode::<node::Envelope<'_>>(bytes).ok()?).ok();
    while let Ok(payload) = receive(&mut bytes) {
        if let Some(encoded) = again(&payload) {
            assert_eq!(again(&encoded).as_deref(), Some(&*encoded));
        }
    }
}
