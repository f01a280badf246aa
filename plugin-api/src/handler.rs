//! A function of one feature that another can hold and call.

use std::fmt;
use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Call, Caller, Cx, Error, Feature, Result, This, task};
use plugyard_protocol::messages::{Item, Request, Target};

/// A function from `A` to `R` that one feature makes and another can call.
///
/// A handler is a plain value, so you can put it into a slot, alone or inside a struct. It refers to the function by
/// name. After a reload of its feature, it calls the new function of that name.
///
/// ```
/// # use plugyard_api::prelude::*;
/// const COMMANDS: MapSlot<String, Handler<String, String>> = MapSlot::new("commands");
///
/// struct Shout;
///
/// #[plugin(requires(shell = "^1"))]
/// impl Feature for Shout {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         let shout = Handler::new(cx, "shout", |_: &mut Self, _, text: String| Ok(text.to_uppercase()))?;
///         COMMANDS.insert(cx, "shout".to_owned(), shout)?;
///         Ok(Self)
///     }
/// }
///
/// // In `shell`, which owns the slot:
/// fn run_all(cx: &Cx, text: String) -> Result {
///     for (name, command) in COMMANDS.entries(cx)? {
///         log::info!("{name}: {}", command.call(cx, &text)?);
///     }
///     Ok(())
/// }
/// # fn main() {}
/// ```
///
/// # Threads
/// Make it on the main thread, where the function also runs. Any thread of the same environment may call it.
///
/// # Errors
/// A call fails if the function fails or panics, if its feature is busy, or if no function has that name any more.
/// A handler works only in the environment where it was made. The host refuses a feature whose remote contract would
/// carry one elsewhere. A handler that gets to another environment by other means fails when it is called.
pub struct Handler<A, R = ()> {
    pub(crate) item: u32,
    types: PhantomData<fn(A) -> R>,
}

impl<A, R> Handler<A, R> {
    pub(crate) fn of_item(item: u32) -> Self {
        Self { item, types: PhantomData }
    }
}

impl<A, R> Handler<A, R>
where
    A: Serialize + DeserializeOwned,
    R: Serialize + DeserializeOwned,
{
    /// Registers `function` under a name that is unique within this feature.
    pub fn new<F: Feature>(
        cx: &Cx,
        name: &str,
        mut function: impl FnMut(&mut F, &Cx, A) -> Result<R> + 'static,
    ) -> Result<Self, Error> {
        let callback = cx.callback(move |feature, cx, input, output| {
            Ok(output.put(&function(feature, cx, input.take()?).map_err(Error::from_author)?)?)
        })?;
        let item =
            cx.link().register(&Request::Handler(Item::unary::<A, R>(name)), Some(callback))?.item;
        Ok(Self::of_item(item))
    }

    /// Like [`new`](Self::new), for an async function. Any number of its calls can be in progress.
    ///
    /// Callers cannot tell the two apart, so a handler may become async in a later build.
    pub fn new_async<F: Feature>(
        cx: &Cx,
        name: &str,
        function: impl AsyncFn(This<F>, A) -> Result<R> + 'static,
    ) -> Result<Self, Error>
    where
        A: 'static,
    {
        let request = Request::Handler(Item::unary::<A, R>(name).into_async());
        let item = cx.link().register(&request, Some(task::async_callback(cx, function)?))?.item;
        Ok(Self::of_item(item))
    }

    /// Like [`call`](Self::call), for async code on any thread.
    pub fn call_async(&self, caller: &impl Caller, argument: &A) -> Call<R> {
        Call::new(caller, Target::Item(self.item), |output| output.put(argument))
    }

    /// Calls the function on the main thread, and waits for its result.
    pub fn call(&self, caller: &impl Caller, argument: &A) -> Result<R, Error> {
        caller.link().call(self.item, |output| output.put(argument))
    }
}

/// How a handler crosses the boundary. The two empty fields put its types into the shape of
/// whatever holds it, so they are checked along with the rest.
#[derive(Serialize, Deserialize)]
struct Token<A, R> {
    handler: u32,
    argument: Option<A>,
    result: Option<R>,
}

impl<A, R> Serialize for Handler<A, R> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Token::<(), ()> { handler: self.item, argument: None, result: None }.serialize(serializer)
    }
}

impl<'de, A: Deserialize<'de>, R: Deserialize<'de>> Deserialize<'de> for Handler<A, R> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self { item: Token::<A, R>::deserialize(deserializer)?.handler, types: PhantomData })
    }
}

impl<A, R> Clone for Handler<A, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A, R> Copy for Handler<A, R> {}

impl<A, R> PartialEq for Handler<A, R> {
    fn eq(&self, other: &Self) -> bool {
        self.item == other.item
    }
}

impl<A, R> Eq for Handler<A, R> {}

impl<A, R> fmt::Debug for Handler<A, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handler").field(&self.item).finish()
    }
}
