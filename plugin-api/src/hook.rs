//! Steps of one feature in which others take part.

use std::fmt;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::internal::host_link::decode_all;
use crate::internal::{Raw, encode};
use crate::{Call, Caller, Cx, Error, Feature, Registration, Result, Task, This, task};
use plugyard_protocol::messages::{Item, Mode, Request, Target};

/// A step that one feature declares and fires, and that any feature may handle.
///
/// Each handler takes an `A` and returns an `R`. Handlers run by priority, highest first, and then in the order
/// in which they were registered.
///
/// ```
/// # use plugyard_api::prelude::*;
/// pub const CLEAN_URL: Hook<String, String> = Hook::new("links.clean_url");
///
/// struct Lowercase;
///
/// #[plugin]
/// impl Feature for Lowercase {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         CLEAN_URL.priority(10).handle(cx, |_: &mut Self, _, url| Ok(url.to_lowercase()))?;
///         Ok(Self)
///     }
/// }
///
/// // In `links`, whose setup has called `CLEAN_URL.declare(cx)`:
/// fn clean(cx: &Cx, url: String) -> Result<String> {
///     Ok(CLEAN_URL.waterfall(cx, &url)?)
/// }
/// # fn main() {}
/// ```
///
/// # Threads
/// Declare and handle it on the main thread, where handlers also run. The owner may fire it from any thread.
///
/// # Errors
/// The first handler that fails or panics ends the firing, with an error that names it. Firing also fails in a feature
/// that has not declared the hook. A feature does not start if its types do not fit the owner's, or if it handles a hook
/// that nobody declares and the handler is not [`optional`](Self::optional).
pub struct Hook<A = (), R = ()> {
    name: &'static str,
    priority: i32,
    optional: bool,
    types: PhantomData<fn(A) -> R>,
}

impl<A, R> Hook<A, R> {
    /// Names a hook. All features share one set of names, so begin it with the owner's id.
    pub const fn new(name: &'static str) -> Self {
        Self { name, priority: 0, optional: false, types: PhantomData }
    }

    /// Returns a copy of the hook whose handlers get this priority, as in `HOOK.priority(10).handle(..)`. The default is 0.
    pub const fn priority(self, priority: i32) -> Self {
        Self { priority, ..self }
    }

    /// Returns a copy of the hook that you can handle even if nobody declares it, as in `HOOK.optional().handle(..)`.
    pub const fn optional(self) -> Self {
        Self { optional: true, ..self }
    }
}

impl<A, R> Hook<A, R>
where
    A: Serialize + DeserializeOwned,
    R: Serialize + DeserializeOwned + 'static,
{
    /// Makes this feature the hook's owner, the only one that may fire it.
    pub fn declare(&self, cx: &Cx) -> Result<(), Error> {
        cx.link().register(&Request::DeclareHook(Item::unary::<A, R>(self.name)), None).map(drop)
    }

    /// Calls `handler` on the main thread whenever the hook fires, from the next firing on.
    pub fn handle<F: Feature>(
        &self,
        cx: &Cx,
        mut handler: impl FnMut(&mut F, &Cx, A) -> Result<R> + 'static,
    ) -> Result<Registration, Error> {
        self.handle_with_task(cx, move |feature, cx, argument| {
            handler(feature, cx, argument).map(Task::ready)
        })
    }

    /// Like [`handle`](Self::handle), for a handler that may hand its work to a thread.
    pub fn handle_with_task<F: Feature>(
        &self,
        cx: &Cx,
        mut handler: impl FnMut(&mut F, &Cx, A) -> Result<Task<R>> + 'static,
    ) -> Result<Registration, Error> {
        let callback = cx.callback(move |feature, cx, input, output| {
            handler(feature, cx, input.take()?).map_err(Error::from_author)?.launch(cx, output)
        })?;
        let Self { name, priority, optional, .. } = *self;
        let item = Item::unary::<A, R>(name);
        cx.register(&Request::HandleHook { item, priority, optional }, callback)
    }

    /// Like [`handle`](Self::handle), for an async handler. A firing waits for its future as it would for a thread.
    pub fn handle_async<F: Feature>(
        &self,
        cx: &Cx,
        handler: impl AsyncFn(This<F>, A) -> Result<R> + 'static,
    ) -> Result<Registration, Error>
    where
        A: 'static,
    {
        let Self { name, priority, optional, .. } = *self;
        let item = Item::unary::<A, R>(name).into_async();
        cx.register(
            &Request::HandleHook { item, priority, optional },
            task::async_callback(cx, handler)?,
        )
    }

    /// Calls each handler in turn. Work handed to a thread is not waited for and gives no result.
    pub fn sync(&self, caller: &impl Caller, argument: &A) -> Result<Vec<R>, Error> {
        self.fire(caller, Mode::Sync, argument)
    }

    /// Calls each handler in turn, and waits for its thread before the next.
    pub fn serie(&self, caller: &impl Caller, argument: &A) -> Result<Vec<R>, Error> {
        self.fire(caller, Mode::Serie, argument)
    }

    /// Calls every handler, then waits for all their threads, even if one fails. The results come
    /// in the order of the handlers.
    pub fn parallel(&self, caller: &impl Caller, argument: &A) -> Result<Vec<R>, Error> {
        self.fire(caller, Mode::Parallel, argument)
    }

    /// Like [`serie`](Self::serie), for async code on any thread.
    ///
    /// A handler whose feature is reloaded meanwhile is called once, in one build or the other.
    pub fn serie_async(&self, caller: &impl Caller, argument: &A) -> Call<Vec<R>> {
        self.fire_async(caller, Mode::Serie, argument)
    }

    /// Like [`parallel`](Self::parallel), for async code on any thread.
    pub fn parallel_async(&self, caller: &impl Caller, argument: &A) -> Call<Vec<R>> {
        self.fire_async(caller, Mode::Parallel, argument)
    }

    fn fire_async(&self, caller: &impl Caller, mode: Mode, argument: &A) -> Call<Vec<R>> {
        let target = Target::Hook(self.name, mode);
        Call::with_reader(caller, target, |output| output.put(argument), decode_all)
    }

    fn fire(&self, caller: &impl Caller, mode: Mode, argument: &A) -> Result<Vec<R>, Error> {
        caller.link().ask_for_all(&Request::Fire(self.name, mode, Raw(&encode(argument)?)))
    }
}

impl<T: Serialize + DeserializeOwned> Hook<T, T> {
    /// Passes `value` through each handler in turn, and returns what comes out of the last.
    pub fn waterfall(&self, caller: &impl Caller, value: &T) -> Result<T, Error> {
        caller.link().ask(&Request::Fire(self.name, Mode::Waterfall, Raw(&encode(value)?)))
    }

    /// Like [`waterfall`](Self::waterfall), for async code on any thread.
    pub fn waterfall_async(&self, caller: &impl Caller, value: &T) -> Call<T> {
        Call::new(caller, Target::Hook(self.name, Mode::Waterfall), |output| output.put(value))
    }
}

impl<A, R> Clone for Hook<A, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A, R> Copy for Hook<A, R> {}

impl<A, R> fmt::Debug for Hook<A, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Hook").field(&self.name).finish()
    }
}
