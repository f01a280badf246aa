//! A feature's code in another process, as the runtime needs to know it.

use std::rc::Rc;
use std::time::Duration;

use plugyard_common::process::Exit;

use crate::item::Reply;

/// Another process, in which a feature's code runs.
pub trait Process {
    /// Its id in the operating system.
    fn id(&self) -> u32;
    /// How it ended, if it has.
    fn exit(&self) -> Option<&Exit>;
    /// How long it may keep the main thread waiting.
    fn timeout(&self) -> Duration;
    /// Ends it, for having done so for longer.
    fn give_up(&self);
    /// Whether it is still at the call that has just timed out.
    fn owes_answer(&self) -> bool;
    /// Has the answer that it owes go to `caller`. `wake` is called when it is to be resumed.
    fn answer_later(&self, caller: Reply, wake: Box<dyn Fn() + Send + Sync>);
    /// Whether such a caller is waiting.
    fn has_caller(&self) -> bool;
    /// Takes in what it has said since the host stopped waiting for it.
    fn resume(self: Rc<Self>);
}
