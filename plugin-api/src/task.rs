//! Work that a feature hands to a thread.

use std::fmt;

use plugyard_abi::Job;
use serde::Serialize;

use crate::internal::host_link::exchange;
use crate::internal::{Encoder, Raw, answer, decode, encode};
use crate::{Caller, Cx, Error, Handle, Result};
use plugyard_protocol::messages::Outcome;

type Work<T> = Box<dyn FnOnce(Handle) -> Result<T> + Send>;

/// A result that is either there already, or worked out on a thread of its own.
#[must_use = "a task does nothing until it is returned to the host"]
pub struct Task<T = ()>(State<T>);

enum State<T> {
    Ready(T),
    Thread(Work<T>),
}

impl<T> Task<T> {
    /// No more work: the result is `value`.
    pub fn ready(value: T) -> Self {
        Self(State::Ready(value))
    }

    /// Runs `work` on a thread of its own. It should return soon after [`Handle::is_stopping`].
    pub fn thread(work: impl FnOnce(Handle) -> Result<T> + Send + 'static) -> Self {
        Self(State::Thread(Box::new(work)))
    }
}

impl<T: Serialize + 'static> Task<T> {
    /// Starts the work, and writes the outcome for the host.
    pub(crate) fn launch(self, cx: &Cx, output: &mut Encoder<'_, '_>) -> Result<(), Error> {
        Ok(match self.0 {
            State::Ready(value) => output.put(&Outcome::Ready(Raw(&encode(&value)?))),
            State::Thread(work) => output.put(&Outcome::Task(spawn(cx, work)?)),
        }?)
    }
}

pub(crate) fn spawn<T: Serialize + 'static>(cx: &Cx, work: Work<T>) -> Result<u64, Error> {
    let handle = cx.handle();
    let job = Job::new(move |reply| {
        answer(reply, |reply| {
            Ok(Encoder::new(reply).put(&work(handle).map_err(Error::from_author)?)?)
        })
    });
    Ok(decode(&exchange(|reply| cx.link().port.spawn(job, reply))?)?)
}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            State::Ready(_) => "Task::ready(..)",
            State::Thread(_) => "Task::thread(..)",
        })
    }
}
