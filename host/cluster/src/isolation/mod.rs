//! `--isolate`: a plugin's code in a child process, and its rows still in the host's table.
//!
//! Only bytes and callbacks cross the boundary, so the boundary itself is what goes over the socket:
//! a callback becomes a number, and each function of a port a message. The plugin cannot tell, and
//! the runtime need not, so every mechanism and the reload transaction work unchanged.
//!
//! The two main threads talk on one connection, strictly in turn and nested like the calls that they
//! stand for. Each other thread of the child borrows a connection, which has a thread in the host.

mod channel;
mod child;
mod messages;
mod proxy;

pub use channel::Timeouts;
pub use child::serve_isolated_plugin;
pub use proxy::Isolation;
