//! What `#[events]` and `#[service]` expand to.

use std::rc::Rc;

use plugyard_abi::lane::{Borrowed, FlatCallback, Words};
use plugyard_abi::{Buffer, Callback};

use super::cell::FeatureCell;
use super::host_link::out_of_line;
use super::{Client, Decoder, Encoder, PayloadError, answer, future};
use crate::{Caller, Cx, Error, Feature, Result, This};
use plugyard_protocol::messages::{Item, Request, Signature};

/// One event or method of a contract.
#[derive(Debug)]
pub struct Member {
    /// `Trait.method`.
    pub name: &'static str,
    /// Whether it is an event.
    pub is_event: bool,
    /// Works out its types.
    pub signature: fn() -> Signature,
}

impl Member {
    pub(crate) fn item(&self) -> Item {
        Item { name: self.name.to_owned(), signature: (self.signature)() }
    }
}

/// `dyn Trait`, for a trait marked `#[events]` or `#[service]`.
pub trait Contract {
    /// The name that features know it by.
    const NAME: &'static str;
    /// Its own members.
    fn members() -> &'static [Member];
}

/// `dyn Trait`, for a trait marked [`#[events]`](macro@crate::events), which alone implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event contract",
    label = "expected a trait marked `#[events]`"
)]
pub trait Events: Contract {
    /// Adds its events and those of the contracts that it extends.
    #[doc(hidden)]
    fn collect(events: &mut Vec<&'static Member>);
}

/// `dyn Trait`, for a trait marked [`#[service]`](macro@crate::service), which alone implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a service contract",
    label = "expected a trait marked `#[service]`"
)]
pub trait Service: Contract {
    /// The generated client.
    type Client: From<Client<Cx>>;
}

/// A type that implements the trait of the service `S`.
#[diagnostic::on_unimplemented(message = "`{Self}` does not implement `{S}`")]
pub trait Provider<S: Service + ?Sized>: Sized + 'static {
    #[doc(hidden)]
    fn register(registrar: &mut Registrar<Self>) -> Result<(), Error>;
}

impl<S: Service + ImplementedBy<T> + ?Sized, T: 'static> Provider<S> for T {
    fn register(registrar: &mut Registrar<Self>) -> Result<(), Error> {
        registrar.provides::<S>()
    }
}

/// A type that implements the trait of the events `E`.
#[diagnostic::on_unimplemented(message = "`{Self}` does not implement `{E}`")]
pub trait Listener<E: Events + ?Sized>: Sized + 'static {
    #[doc(hidden)]
    fn register(registrar: &mut Registrar<Self>) -> Result<(), Error>;
}

impl<E: Events + ImplementedBy<T> + ?Sized, T: 'static> Listener<E> for T {
    fn register(registrar: &mut Registrar<Self>) -> Result<(), Error> {
        registrar.listens::<E>()
    }
}

/// A contract that `T` implements.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a contract",
    label = "expected a trait marked `#[events]` or `#[service]`"
)]
pub trait ImplementedBy<T> {
    /// Registers a callback for each member.
    fn register(registrar: &mut Registrar<T>) -> Result<(), Error>;
}

/// Registers the contracts of a feature, or of a value that it provides.
#[derive(Debug)]
pub struct Registrar<T> {
    cx: Cx,
    target: Rc<FeatureCell<T>>,
    registered: Vec<&'static Member>,
    /// The row of the member that has just been registered, unless it had been before.
    latest: Option<u64>,
    emitted: Vec<&'static Member>,
    /// The events that it listens to, and so may dispatch too.
    heard: Vec<&'static Member>,
    pub(crate) promised: Vec<&'static str>,
}

impl<T: 'static> Registrar<T> {
    pub(crate) fn new(cx: Cx, target: Rc<FeatureCell<T>>) -> Self {
        let (registered, latest, emitted, heard, promised) = Default::default();
        Self { cx, target, registered, latest, emitted, heard, promised }
    }

    /// Tells the host which events the feature dispatches. A listener that only reads an event need
    /// not fit the other listeners, so one that is not among `dispatched` is left until it is sent.
    pub(crate) fn declare_events(&mut self, dispatched: Option<&[&str]>) -> Result<(), Error> {
        let is_dispatched = |event: &mut &Member| {
            let name = event.name.rsplit('.').next().unwrap_or_default();
            let is_its = |own: &&str| matches!(own.strip_prefix(name), Some("" | "_then"));
            dispatched.is_none_or(|names| names.iter().any(is_its))
        };
        self.emitted.extend(self.heard.extract_if(.., is_dispatched));
        self.cx.declare_events(&self.emitted)
    }

    /// Whether what is listed with `in environment` applies.
    pub fn is_in(&self, environment: &str) -> bool {
        self.cx.is_in(environment)
    }

    /// `listens(C)`, which also lets the feature dispatch those events.
    pub fn listens<C: Events + ImplementedBy<T> + ?Sized>(&mut self) -> Result<(), Error> {
        C::collect(&mut self.heard);
        C::register(self)
    }

    /// `emits(C)`.
    pub fn emits<C: Events + ?Sized>(&mut self) -> Result<(), Error> {
        C::collect(&mut self.emitted);
        Ok(())
    }

    /// `provides(C)`.
    pub fn provides<C: Service + ImplementedBy<T> + ?Sized>(&mut self) -> Result<(), Error> {
        self.cx.link().register(&Request::Provide(C::NAME), None)?;
        C::register(self)
    }

    /// `provides_in_setup(C)`.
    pub fn provides_in_setup<C: Service + ?Sized>(&mut self) -> Result<(), Error> {
        self.promised.push(C::NAME);
        Ok(())
    }

    /// Registers a member that takes `&mut self`.
    pub fn exclusive(
        &mut self,
        member: &'static Member,
        body: impl Fn(&mut T, &Cx, &mut Decoder<'_>, &mut Encoder<'_, '_>) -> Result<(), Error>
        + 'static,
    ) -> Result<(), Error> {
        self.register(
            member,
            #[inline(always)]
            move |target, cx, input, output| {
                target.exclusive(
                    #[inline(always)]
                    |target| body(target, cx, input, output),
                )
            },
        )
    }

    /// Registers a member that takes `&self`.
    pub fn shared(
        &mut self,
        member: &'static Member,
        body: impl Fn(&T, &Cx, &mut Decoder<'_>, &mut Encoder<'_, '_>) -> Result<(), Error> + 'static,
    ) -> Result<(), Error> {
        self.register(
            member,
            #[inline(always)]
            move |target, cx, input, output| {
                target.shared(
                    #[inline(always)]
                    |target| body(target, cx, input, output),
                )
            },
        )
    }

    /// Lets the member that `exclusive` has just registered be called with words too.
    pub fn exclusive_flat(
        &mut self,
        body: impl Fn(&mut T, &Cx, Words) -> Result<u64, Error> + 'static,
    ) {
        let (cx, target) = (self.cx.clone(), self.target.clone());
        self.offer(
            #[inline(always)]
            move |words| {
                target.exclusive(
                    #[inline(always)]
                    |target| body(target, &cx, words),
                )
            },
        );
    }

    /// The same after `shared`.
    pub fn shared_flat(&mut self, body: impl Fn(&T, &Cx, Words) -> Result<u64, Error> + 'static) {
        let (cx, target) = (self.cx.clone(), self.target.clone());
        self.offer(
            #[inline(always)]
            move |words| {
                target.shared(
                    #[inline(always)]
                    |target| body(target, &cx, words),
                )
            },
        );
    }

    fn offer(&mut self, closure: impl Fn(Words) -> Result<u64, Error> + 'static) {
        if let Some((row, lane)) = self.latest.take().zip(self.cx.link().port.lane()) {
            lane.offer(
                row,
                FlatCallback::new(closure, |error, reply| answer(reply, |_| Err(error))),
            );
        }
    }

    /// Registers an async method. `body` gets the encoded arguments, and gives the encoded result.
    pub fn asynchronous<Answer: Future<Output = Result<Buffer, Error>> + 'static>(
        &mut self,
        member: &'static Member,
        body: impl Fn(This<T>, Vec<u8>) -> Answer + 'static,
    ) -> Result<(), Error> {
        let this = This::new(self.cx.clone(), self.target.clone());
        let callback = Callback::new(move |input, reply| {
            answer(reply, |reply| {
                let future = Box::pin(body(this.clone(), input.to_vec()));
                future::answer_with(&this, future, &mut Encoder::new(reply))
            })
        });
        let request = Request::Method(member.item().into_async());
        self.cx.link().register(&request, Some(callback)).map(drop)
    }

    fn register(
        &mut self,
        member: &'static Member,
        body: impl Fn(&FeatureCell<T>, &Cx, &mut Decoder<'_>, &mut Encoder<'_, '_>) -> Result<(), Error>
        + 'static,
    ) -> Result<(), Error> {
        self.latest = None;
        // Two contracts may extend the same third one.
        if self.registered.iter().any(|known| std::ptr::eq(*known, member)) {
            return Ok(());
        }
        self.registered.push(member);
        let (cx, target) = (self.cx.clone(), self.target.clone());
        let callback = Callback::new(
            #[inline(always)]
            move |input, reply| {
                answer(
                    reply,
                    #[inline(always)]
                    |reply| body(&target, &cx, &mut Decoder::new(input), &mut Encoder::new(reply)),
                )
            },
        );
        let request = if member.is_event { Request::Listen } else { Request::Method };
        self.latest = Some(self.cx.link().register(&request(member.item()), Some(callback))?.row);
        Ok(())
    }
}

/// `dispatch_on_x`.
#[inline]
pub fn dispatch(
    caller: &(impl Caller + ?Sized),
    event: &'static Member,
    write: impl Fn(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
) -> Result<(), Error> {
    caller.link().dispatch(event, write, None)
}

/// The same, for an event whose arguments are these `words`.
#[inline(always)]
pub fn dispatch_flat(
    caller: &(impl Caller + ?Sized),
    event: &'static Member,
    words: Words,
    write: impl Fn(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
) -> Result<(), Error> {
    if caller.link().dispatch_words(event, words) {
        Ok(())
    } else {
        out_of_line(|| dispatch(caller, event, write))
    }
}

/// `dispatch_on_x_then`.
pub fn dispatch_then<F: Feature>(
    cx: &Cx,
    event: &'static Member,
    write: impl Fn(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
    done: impl FnOnce(&mut F, &Cx) -> Result + 'static,
) -> Result<(), Error> {
    cx.link().dispatch(event, write, Some(cx.callback_once(done)?))
}

/// Gives a method what its caller has lent it, if it `takes_loans`.
#[inline(always)]
pub fn borrow<T>(cx: &Cx, takes_loans: bool, body: impl FnOnce(&mut Borrowed<'_>) -> T) -> T {
    if takes_loans { cx.borrow(body) } else { body(&mut Borrowed::default()) }
}
