//! A feature's code in another process, as the runtime needs to know it.

use std::rc::Rc;
use std::time::Duration;

use plugyard_common::process::Exit;

use crate::descriptors::Descriptors;
use crate::reply::Reply;

/// Another process, in which a feature's code runs.
pub trait Process {
    /// Its id in the operating system.
    fn id(&self) -> u32;
    /// An instance with these descriptors is about to be set up in it. `wake` is to be called when it
    /// has ended, or is to be resumed.
    fn attach(&self, descriptors: Descriptors, wake: Box<dyn Fn() + Send + Sync>);
    /// How it ended, if it has.
    fn exit(&self) -> Option<&Exit>;
    /// How long it may keep the main thread waiting.
    fn timeout(&self) -> Duration;
    /// Ends it, for having done so for longer.
    fn give_up(&self);
    /// Whether the host has stopped waiting for it.
    fn is_behind(&self) -> bool;
    /// Whether it is still working on the call that has just timed out.
    fn owes_answer(&self) -> bool;
    /// Sends its late answer to `caller` when that arrives.
    fn answer_later(&self, caller: Reply);
    /// Whether such a caller is waiting.
    fn has_caller(&self) -> bool;
    /// Takes in what it has said since the host stopped waiting for it.
    fn resume(self: Rc<Self>);
}
