//! Hooks and handlers that are lent plain data.

use std::fmt;
use std::marker::PhantomData;

use plugyard_abi::lane::Loan;
use plugyard_protocol::Tracer;
use plugyard_protocol::messages::{Item, Mode, Outcome, Request, Signature, Target};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::internal::host_link::{HostLink, decode_all, exchange, send};
use crate::internal::lend::Lending;
use crate::internal::{Decoder, Encoder, MAX_PAYLOAD, PayloadError, Raw, Value, abi::Buffer};
use crate::{Caller, Cx, Error, Feature, Handler, Lendable, Registration, Result};

/// Like a [`Hook`](crate::Hook), but each handler is also lent `L`, such as `&mut [f32]`.
///
/// Handlers run in turn on the main thread, and each sees what those before it have changed. The
/// data is copied only if a handler is isolated, or if the hook is fired from another thread.
///
/// ```
/// # use plugyard_api::prelude::*;
/// pub const EFFECT: LendingHook<&mut [f32], u32> = LendingHook::new("mixer.effect");
///
/// struct Quieter;
///
/// #[plugin]
/// impl Feature for Quieter {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         EFFECT.handle(cx, |_: &mut Self, _, samples, _rate| {
///             samples.iter_mut().for_each(|sample| *sample *= 0.5);
///             Ok(())
///         })?;
///         Ok(Self)
///     }
/// }
///
/// // In the feature that has declared the hook:
/// fn play(cx: &Cx, samples: &mut [f32]) -> Result {
///     EFFECT.serie(cx, samples, &48_000)?;
///     Ok(())
/// }
/// # fn main() {}
/// ```
///
/// # Errors
/// It fails as a [`Hook`](crate::Hook) does. A feature does not start if the layout of its `L` differs from the owner's.
pub struct LendingHook<L, A = (), R = ()> {
    name: &'static str,
    priority: i32,
    optional: bool,
    types: PhantomData<fn(L, A) -> R>,
}

impl<L, A, R> LendingHook<L, A, R> {
    /// Like [`Hook::new`](crate::Hook::new).
    pub const fn new(name: &'static str) -> Self {
        Self { name, priority: 0, optional: false, types: PhantomData }
    }

    /// Like [`Hook::priority`](crate::Hook::priority).
    pub const fn priority(self, priority: i32) -> Self {
        Self { priority, ..self }
    }

    /// Like [`Hook::optional`](crate::Hook::optional).
    pub const fn optional(self) -> Self {
        Self { optional: true, ..self }
    }
}

impl<L: Lendable, A: Serialize + DeserializeOwned, R: Serialize + DeserializeOwned>
    LendingHook<L, A, R>
{
    /// Makes this feature the hook's owner, the only one that may fire it.
    pub fn declare(&self, cx: &Cx) -> Result<(), Error> {
        cx.link().register(&Request::DeclareHook(item::<L, A, R>(self.name)), None).map(drop)
    }

    /// Calls `handler` whenever the hook fires, from the next firing on.
    pub fn handle<F: Feature>(
        &self,
        cx: &Cx,
        mut handler: impl for<'a> FnMut(&mut F, &Cx, L::Ref<'a>, A) -> Result<R> + 'static,
    ) -> Result<Registration, Error> {
        // It is fired as a waterfall of the data, the argument, and the results so far.
        let callback = cx.callback(move |feature, cx, input, output| {
            let (given, mut passed_on) = (Value::first(input.rest()).0, Buffer::default());
            cx.borrow(|loans| {
                let mut data = Lending::<L>::NEW.take(input, loans)?;
                let rest = input.rest();
                let result = handler(feature, cx, L::get(&mut data), input.take()?)
                    .map_err(Error::from_author)?;
                passed_on.fill(MAX_PAYLOAD, |sink| {
                    let next = &mut Encoder::new(sink);
                    match L::IS_MUTABLE && Decoder::new(given).take_byte().is_none() {
                        true => data.give_back(next)?,
                        false => next.put_encoded(given)?,
                    }
                    next.put_encoded(rest).and_then(|()| next.put(&result))
                })?;
                Ok(output.put(&Outcome::Ready(Raw(&passed_on)))?)
            })
        })?;
        let Self { name, priority, optional, .. } = *self;
        cx.register(
            &Request::HandleHook { item: item::<L, A, R>(name), priority, optional },
            callback,
        )
    }

    /// Calls each handler in turn, and returns their results.
    ///
    /// The first to fail ends the firing. The data may then have some of the changes, or none.
    pub fn serie(
        &self,
        caller: &impl Caller,
        data: L::Ref<'_>,
        argument: &A,
    ) -> Result<Vec<R>, Error> {
        let (link, mut loan) = (caller.link(), L::loan(data));
        let fire = |input: &[u8]| {
            send(link.port, &Request::Fire(self.name, Mode::Waterfall, Raw(input)), None)
        };
        let (reply, was_lent) =
            lend::<L>(link, Target::Hook(self.name, Mode::Waterfall), (&mut loan, argument), fire)?;
        if !was_lent {
            Lending::<L>::NEW.take_back(&mut Decoder::new(&reply), &mut loan)?;
        }
        let start = Value::all(&reply).take(2).map(|value| value.0.len()).sum();
        decode_all(&reply[start..])
    }
}

/// Like a [`Handler`], but the function is also lent `L`, such as `&'static mut [f32]`.
///
/// The data is copied only if the function is isolated, or if it is called from another thread.
///
/// ```
/// # use plugyard_api::prelude::*;
/// pub type Filter = LendingHandler<&'static mut [u8], u8>;
/// pub const FILTERS: MapSlot<String, Filter> = MapSlot::new("filters");
///
/// struct Brighten;
///
/// #[plugin(requires(editor = "^1"))]
/// impl Feature for Brighten {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         let filter = Filter::new(cx, "brighten", |_: &mut Self, _, pixels, amount| {
///             pixels.iter_mut().for_each(|pixel| *pixel = pixel.saturating_add(amount));
///             Ok(())
///         })?;
///         FILTERS.insert(cx, "brighten".to_owned(), filter)?;
///         Ok(Self)
///     }
/// }
/// # fn main() {}
/// ```
///
/// Its threads and its errors are those of a [`Handler`].
#[derive(Serialize, Deserialize)]
#[serde(
    transparent,
    bound(serialize = "", deserialize = "L: Lendable, A: Deserialize<'de>, R: Deserialize<'de>")
)]
pub struct LendingHandler<L, A = (), R = ()>(Handler<(Lending<L>, A), R>);

impl<L: Lendable, A: Serialize + DeserializeOwned, R: Serialize + DeserializeOwned>
    LendingHandler<L, A, R>
{
    /// Registers `function` under a name that is unique within this feature.
    pub fn new<F: Feature>(
        cx: &Cx,
        name: &str,
        mut function: impl for<'a> FnMut(&mut F, &Cx, L::Ref<'a>, A) -> Result<R> + 'static,
    ) -> Result<Self, Error> {
        let callback = cx.callback(move |feature, cx, input, output| {
            cx.borrow(|loans| {
                let mut data = Lending::<L>::NEW.take(input, loans)?;
                output.put(
                    &function(feature, cx, L::get(&mut data), input.take()?)
                        .map_err(Error::from_author)?,
                )?;
                Ok(if L::IS_MUTABLE { data.give_back(output) } else { Ok(()) }?)
            })
        })?;
        let receipt =
            cx.link().register(&Request::Handler(item::<L, A, R>(name)), Some(callback))?;
        Ok(Self(Handler::of_item(receipt.item)))
    }

    /// Calls the function on the main thread, and waits for its result.
    ///
    /// If it fails, the data may have some of the changes, or none.
    pub fn call(&self, caller: &impl Caller, data: L::Ref<'_>, argument: &A) -> Result<R, Error> {
        let (link, item, mut loan) = (caller.link(), self.0.item, L::loan(data));
        let call = |input: &[u8]| exchange(|reply| link.port.call(item, input, reply));
        let (reply, was_lent) = lend::<L>(link, Target::Item(item), (&mut loan, argument), call)?;
        let mut reply = Decoder::new(&reply);
        let result = reply.take()?;
        if !was_lent {
            Lending::<L>::NEW.take_back(&mut reply, &mut loan)?;
        }
        Ok(result)
    }
}

fn item<L: Lendable, A, R>(name: &str) -> Item
where
    A: Serialize + DeserializeOwned,
    R: Serialize + DeserializeOwned,
{
    let trace =
        |own: &mut Tracer| vec![own.shape::<Lending<L>>(), own.shape::<A>(), own.shape::<R>()];
    Item {
        name: name.to_owned(),
        signature: Signature::new(&["data", "value"], false, trace).lending([Some(0)]),
    }
}

/// Has `call` send the data and the argument to `target`. Also returns whether the data was lent.
fn lend<L: Lendable>(
    link: HostLink<'_>,
    target: Target<'_>,
    (loan, argument): (&mut Loan<'_>, &impl Serialize),
    call: impl FnOnce(&[u8]) -> Result<Buffer, Error>,
) -> Result<(Buffer, bool), Error> {
    let (loans, mut input) = (
        link.loans().filter(|_| link.ask(&Request::TakesLoans(target)) == Ok(true)),
        Buffer::default(),
    );
    input.fill(MAX_PAYLOAD, |sink| -> Result<(), PayloadError> {
        let output = &mut Encoder::new(sink);
        Lending::<L>::NEW.put(output, loan, loans.map(|_| 0))?;
        output.put(argument)
    })?;
    let reply = match loans {
        Some(loans) => loans.lend(std::slice::from_mut(loan), || call(&input)),
        None => call(&input),
    };
    Ok((reply?, loans.is_some()))
}

macro_rules! copy_and_debug {
    ($type:ident, $field:tt) => {
        impl<L, A, R> Clone for $type<L, A, R> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<L, A, R> Copy for $type<L, A, R> {}

        impl<L, A, R> fmt::Debug for $type<L, A, R> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_tuple(stringify!($type)).field(&self.$field).finish()
            }
        }
    };
}

copy_and_debug!(LendingHook, name);
copy_and_debug!(LendingHandler, 0);
