//! Work that a feature hands to a thread or to a future.

use std::fmt;
use std::rc::Rc;

use plugyard_abi::{Callback, Job};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::internal::host_link::exchange;
use crate::internal::{Encoder, Raw, answer, decode, encode, future, succeeded};
use crate::{Caller, Cx, Error, Feature, Handle, Result, This};
use plugyard_protocol::messages::{FutureKind, Outcome};

type Work<T> = Box<dyn FnOnce(Handle) -> Result<T> + Send>;

/// Work that a feature returns to the host, from [`Feature::run`] or from a hook's handler.
///
/// It is a result that is ready, a function to run on a thread, or a future.
///
/// ```
/// # use plugyard_api::prelude::*;
/// struct Indexer;
///
/// #[plugin]
/// impl Feature for Indexer {
///     fn setup(_: &mut Setup<Self>) -> Result<Self> {
///         Ok(Self)
///     }
///
///     fn run(&mut self, _: &Cx) -> Result<Task> {
///         Ok(Task::thread(|handle| {
///             for entry in std::fs::read_dir(".")?.take_while(|_| !handle.is_stopping()) {
///                 log::info!("found {:?}", entry?.path());
///             }
///             Ok(())
///         }))
///     }
/// }
/// # fn main() {}
/// ```
///
/// # Threads
/// The host starts a thread for each [`Task::thread`], and waits for it when the feature stops. A future runs on the main thread.
///
/// # Errors
/// If the task of `run` fails or panics, the feature and its dependents stop. If the task of a handler does, the firing fails.
#[must_use = "a task does nothing until it is returned to the host"]
pub struct Task<T = ()>(State<T>);

enum State<T> {
    Ready(T),
    Thread(Work<T>),
    /// The host has the future, in this row. That keeps a task `Send`.
    Future(u64),
}

impl<T> Task<T> {
    /// A task with no work left, whose result is `value`.
    pub fn ready(value: T) -> Self {
        Self(State::Ready(value))
    }

    /// Runs `work` on a thread of its own. It should return soon after [`Handle::is_stopping`].
    pub fn thread(work: impl FnOnce(Handle) -> Result<T> + Send + 'static) -> Self {
        Self(State::Thread(Box::new(work)))
    }
}

impl<T: Serialize + 'static> Task<T> {
    /// Runs `work` on the main thread, as [`Cx::spawn_local`] does.
    pub fn future<F: Feature>(
        cx: &Cx,
        work: impl AsyncFnOnce(This<F>) -> Result<T> + 'static,
    ) -> Result<Self, Error> {
        Ok(Self(State::Future(spawn_local(cx, work)?)))
    }

    /// Starts the work, and writes the outcome for the host.
    pub(crate) fn launch(self, cx: &Cx, output: &mut Encoder<'_, '_>) -> Result<(), Error> {
        Ok(match self.0 {
            State::Ready(value) => output.put(&Outcome::Ready(Raw(&encode(&value)?))),
            State::Thread(work) => output.put(&Outcome::Task(spawn(cx, work)?)),
            State::Future(row) => output.put(&Outcome::Future(row)),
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

pub(crate) fn spawn_local<F: Feature, T: Serialize>(
    cx: &Cx,
    work: impl AsyncFnOnce(This<F>) -> Result<T> + 'static,
) -> Result<u64, Error> {
    let this = cx.this()?;
    let future = async move { succeeded(&work(this).await.map_err(Error::from_author)?) };
    future::spawn(cx, FutureKind::Work, Box::pin(future))
}

/// A callback for the host that answers each call with a future.
pub(crate) fn async_callback<F: Feature, A: DeserializeOwned + 'static, R: Serialize>(
    cx: &Cx,
    function: impl AsyncFn(This<F>, A) -> Result<R> + 'static,
) -> Result<Callback, Error> {
    let (this, function) = (cx.this::<F>()?, Rc::new(function));
    Ok(Callback::new(move |input, reply| {
        answer(reply, |reply| {
            let (own, function, argument) = (this.clone(), function.clone(), decode::<A>(input)?);
            let future = async move {
                succeeded(&function(own, argument).await.map_err(Error::from_author)?)
            };
            future::answer_with(&this, Box::pin(future), &mut Encoder::new(reply))
        })
    }))
}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            State::Ready(_) => "Task::ready(..)",
            State::Thread(_) => "Task::thread(..)",
            State::Future(_) => "Task::future(..)",
        })
    }
}
