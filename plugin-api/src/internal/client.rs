//! The inside of a generated client.

use std::sync::Arc;

use plugyard_abi::lane::{Loan, Slot, Words};
use plugyard_abi::{Buffer, Status};
use plugyard_protocol::Word;
use plugyard_protocol::messages::{FutureKind, Request, Target};
use serde::de::DeserializeOwned;

use super::host_link::out_of_line;
use super::{
    Decoder, Encoder, MAX_PAYLOAD, Member, PayloadError, Raw, Service, check, future, succeeded,
};
use crate::{Call, Caller, Cx, Error, ErrorKind, Feature, Handle, Result};

/// The inside of a generated client.
#[derive(Clone, Debug)]
pub struct Client<C> {
    caller: C,
    methods: Arc<[u32]>,
}

impl Client<Cx> {
    /// A client for the service `S`, of `provider` or of whoever within reach has it.
    pub fn connect<S: Service + ?Sized>(
        cx: &Cx,
        provider: Option<&str>,
        environment: Option<&str>,
    ) -> Result<S::Client, Error> {
        let methods = S::members().iter().map(Member::item).collect();
        let request = Request::Connect { service: S::NAME, provider, environment, methods };
        let methods = cx.link().ask::<Vec<u32>>(&request)?;
        Ok(Self { caller: cx.with_slots(&methods), methods: methods.into() }.into())
    }

    /// Calls the method at `index`, and then `done` on the main thread.
    pub fn call_then<F: Feature, R: DeserializeOwned + 'static>(
        &self,
        index: usize,
        write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
        done: impl FnOnce(&mut F, &Cx, Result<R, Error>) -> Result + 'static,
    ) -> Result<(), Error> {
        let (cx, mut call) = (self.caller.this::<F>()?, self.call_async(index, write));
        call.start()?;
        let future = async move {
            let result = call.await;
            let callback = cx.callback_once(move |feature, cx| done(feature, cx, result))?;
            cx.register(&Request::Enqueue, callback)?;
            succeeded(&())
        };
        future::spawn(&self.caller, FutureKind::Callback, Box::pin(future)).map(drop)
    }

    /// The same client, for any thread.
    pub fn for_threads(&self) -> Client<Handle> {
        Client { caller: self.caller.handle(), methods: self.methods.clone() }
    }
}

impl<C: Caller> Client<C> {
    /// Calls the contract's method at `index`.
    #[inline]
    pub fn call<R: DeserializeOwned>(
        &self,
        index: usize,
        write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
    ) -> Result<R, Error> {
        self.call_lending(index, [], |output, _, _| write(output), |_, _| Ok(()))
    }

    /// The same, for a method whose arguments are these `words` and whose result is one.
    #[inline(always)]
    pub fn call_flat<R: DeserializeOwned + Word>(
        &self,
        index: usize,
        words: Words,
        write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
    ) -> Result<R, Error> {
        match self.caller.slot(index).and_then(
            #[inline(always)]
            |slot| slot.call_flat(words),
        ) {
            Some(Ok(word)) => Ok(R::from_word(word)),
            Some(Err(failure)) => Err(self.failed(index, failure.0, &failure.1)),
            None => out_of_line(|| self.call(index, write)),
        }
    }

    /// The same, for a method that has references among its arguments. `write` is told whether they
    /// are lent. If not, `take_back` reads what follows the result.
    #[inline]
    pub fn call_lending<'a, R: DeserializeOwned, const N: usize>(
        &self,
        index: usize,
        mut loans: [Loan<'a>; N],
        write: impl FnOnce(&mut Encoder<'_, '_>, &[Loan<'a>; N], bool) -> Result<(), PayloadError>,
        take_back: impl FnOnce(&mut Decoder<'_>, &mut [Loan<'a>; N]) -> Result<(), PayloadError>,
    ) -> Result<R, Error> {
        let (link, takes_loans) = (self.caller.link(), || {
            N > 0 && self.caller.slot(index).is_some_and(Slot::takes_loans)
        });
        let lender = link.loans().filter(|_| takes_loans());
        link.with_buffers(|[arguments, reply]| {
            arguments.fill(MAX_PAYLOAD, |sink| {
                write(&mut Encoder::new(sink), &loans, lender.is_some())
            })?;
            match lender {
                Some(lender) => {
                    lender.lend(&mut loans, || self.exchange(index, arguments, reply))?
                }
                None => self.exchange(index, arguments, reply)?,
            }
            let mut reply = Decoder::new(reply);
            let result = reply.take()?;
            lender.map_or_else(|| take_back(&mut reply, &mut loans), |_| Ok(()))?;
            Ok(result)
        })
    }

    /// The same as a future.
    pub fn call_async<R: DeserializeOwned>(
        &self,
        index: usize,
        write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
    ) -> Call<R> {
        Call::new(&self.caller, Target::Item(self.methods[index]), write)
    }

    fn exchange(&self, index: usize, arguments: &[u8], reply: &mut Buffer) -> Result<(), Error> {
        reply.fill(MAX_PAYLOAD, |reply| {
            match self
                .caller
                .slot(index)
                .and_then(|slot| Some((slot, slot.call(arguments, reply)?)))
            {
                Some((slot, Status::OK)) => {
                    slot.finish();
                    Ok(())
                }
                Some((_, status)) => Err(self.failed(index, status, reply.written())),
                None => check(
                    self.caller.link().port.call(self.methods[index], arguments, reply),
                    reply.written(),
                ),
            }
        })
    }

    /// The host counts a panic, and knows the chain of calls.
    #[cold]
    fn failed(&self, index: usize, status: Status, message: &[u8]) -> Error {
        let request = Request::Failed(
            self.methods[index],
            status.0,
            Raw(&message[..message.len().min(MAX_PAYLOAD / 2)]),
        );
        let told = self.caller.link().tell(&request).and_then(|()| check(status, message));
        told.err().unwrap_or_else(|| Error::new(ErrorKind::Failed, "the call has failed"))
    }
}
