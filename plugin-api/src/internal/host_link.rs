//! Typed use of a port: requests, calls and dispatches.

use std::cell::RefCell;
use std::sync::OnceLock;

use plugyard_abi::lane::{Held, Lane, Loans, Outlet, Words};
use plugyard_abi::{Buffer, Callback, Port, Sink, Status, Writer};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Encoder, MAX_PAYLOAD, MAX_STATE, Member, PayloadError, answer, check, decode, encode};
use crate::{Error, Handle};
use plugyard_protocol::messages::{Post, Receipt, Request};

/// A feature's way to the host, from whichever thread holds it.
#[derive(Clone, Copy, Debug)]
pub struct HostLink<'a> {
    pub(crate) port: &'a Port,
    pub(crate) handle: &'a Handle,
    /// On the main thread.
    pub(crate) lane: Option<&'a OwnLane>,
}

/// The parts of the host's lane that a feature holds, apart from its clients' slots.
#[derive(Debug)]
pub(crate) struct OwnLane {
    loans: Option<Held<Loans>>,
    outlets: ByEvent<Held<Outlet>>,
    /// For the outermost call.
    buffers: RefCell<Spare>,
}

#[derive(Debug, Default)]
struct Spare {
    buffers: [Buffer; 2],
    /// How many calls in a row have needed little room. After many, the memory is given back.
    small_calls: u8,
}

const LARGE: usize = 64 << 10;

impl OwnLane {
    pub(crate) fn of(port: &Port) -> Self {
        Self {
            loans: port.lane().and_then(Lane::loans),
            outlets: ByEvent::default(),
            buffers: RefCell::default(),
        }
    }
}

impl<'a> HostLink<'a> {
    /// Where it can lend, if it can.
    #[inline]
    pub(crate) fn loans(self) -> Option<&'a Loans> {
        self.lane?.loans.as_deref()
    }

    /// Tells the host that the feature dispatches these events.
    pub(crate) fn add_events(
        self,
        events: &[&'static Member],
        declared: bool,
    ) -> Result<(), Error> {
        let (mut numbers, mut outlets) = (Vec::new(), Vec::new());
        for &event in events {
            let item = self.register(&Request::Emit { item: event.item(), declared }, None)?.item;
            numbers.push((event, item));
            // The host gives that of the latest row, and two versions of one event have two rows.
            outlets.extend(self.port.lane().and_then(|lane| Some((event, lane.outlet(item)?))));
        }
        self.lane.inspect(|lane| lane.outlets.add(outlets.into()));
        self.handle.events().add(numbers.into());
        Ok(())
    }

    pub(crate) fn register(
        self,
        request: &Request<'_>,
        callback: Option<Callback>,
    ) -> Result<Receipt, Error> {
        Ok(decode(&send(self.port, request, callback)?)?)
    }

    /// Sends a request that has no reply.
    pub(crate) fn tell(self, request: &Request<'_>) -> Result<(), Error> {
        send(self.port, request, None).map(drop)
    }

    /// Sends a request whose reply is one value.
    pub(crate) fn ask<T: DeserializeOwned>(self, request: &Request<'_>) -> Result<T, Error> {
        Ok(decode(&send(self.port, request, None)?)?)
    }

    /// Sends a request whose reply is any number of values.
    pub(crate) fn ask_for_all<T: DeserializeOwned>(
        self,
        request: &Request<'_>,
    ) -> Result<Vec<T>, Error> {
        decode_all(&send(self.port, request, None)?)
    }

    /// It may hold a whole payload, and so be larger than one.
    pub(crate) fn post(self, post: Post<'_>) -> Result<(), Error> {
        let mut message = Buffer::default();
        message.fill(MAX_STATE, |sink| Encoder::new(sink).put(&Request::Post(post)))?;
        exchange(|reply| self.port.request(&message, None, reply)).map(drop)
    }

    pub(crate) fn call<R: DeserializeOwned>(
        self,
        item: u32,
        write: impl FnOnce(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
    ) -> Result<R, Error> {
        self.with_buffers(|[arguments, reply]| {
            arguments.fill(MAX_PAYLOAD, |sink| write(&mut Encoder::new(sink)))?;
            check(reply.fill(MAX_PAYLOAD, |sink| self.port.call(item, arguments, sink)), reply)?;
            Ok(decode(reply)?)
        })
    }

    /// Gives `call` room for its arguments and its reply. On the main thread that is used again, since
    /// fresh pages for a large payload cost more than copying it does.
    #[inline(always)]
    pub(crate) fn with_buffers<T>(self, call: impl FnOnce(&mut [Buffer; 2]) -> T) -> T {
        let (mut kept, mut own) =
            (self.lane.and_then(|lane| lane.buffers.try_borrow_mut().ok()), None);
        let spare = kept.as_deref_mut().unwrap_or_else(|| own.insert(Spare::default()));
        let outcome = call(&mut spare.buffers);
        let is_large = spare.buffers.iter().any(|buffer| buffer.len() > LARGE);
        spare.small_calls = if is_large { 0 } else { spare.small_calls.wrapping_add(1) };
        if spare.small_calls == u8::MAX {
            spare.buffers = Default::default();
        }
        outcome
    }

    /// Queues an event through the lane. Returns `false` if the port has to.
    #[inline(always)]
    pub(crate) fn dispatch_words(self, event: &'static Member, words: Words) -> bool {
        self.lane
            .and_then(|lane| lane.outlets.get(event))
            .is_some_and(|outlet| outlet.dispatch(words))
    }

    #[inline(always)]
    pub(crate) fn dispatch(
        self,
        event: &'static Member,
        write: impl Fn(&mut Encoder<'_, '_>) -> Result<(), PayloadError>,
        done: Option<Callback>,
    ) -> Result<(), Error> {
        let item = match self.handle.events().get(event) {
            Some(&item) => item,
            None => self.bind_late(event)?,
        };
        let write = |sink: &mut Sink<'_>| answer(sink, |sink| Ok(write(&mut Encoder::new(sink))?));
        Buffer::default().fill(MAX_PAYLOAD, |reply| {
            check(self.port.dispatch(item, Writer::new(&write), done, reply), reply.written())
        })
    }

    /// The host allows this to its embedder and to a listener. It tells any other to declare the event.
    #[cold]
    fn bind_late(self, event: &'static Member) -> Result<u32, Error> {
        self.add_events(&[event], false)?;
        Ok(*self.handle.events().get(event).expect("it has just been added"))
    }
}

type Entries<T> = Box<[(&'static Member, T)]>;

/// Something for each event that a feature dispatches. It only grows, so it needs no lock.
#[derive(Debug)]
pub(crate) struct ByEvent<T>(OnceLock<(Entries<T>, Box<Self>)>);

impl<T> Default for ByEvent<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> ByEvent<T> {
    #[inline(always)]
    fn get(mut self: &Self, event: &'static Member) -> Option<&T> {
        loop {
            let (entries, later) = self.0.get()?;
            match entries.iter().find(|(known, _)| std::ptr::eq(*known, event)) {
                Some((_, entry)) => return Some(entry),
                None => self = later,
            }
        }
    }

    fn add(&self, entries: Entries<T>) {
        if !entries.is_empty()
            && let Err((entries, _)) = self.0.set((entries, Box::default()))
            && let Some((_, later)) = self.0.get()
        {
            later.add(entries);
        }
    }
}

pub(crate) fn decode_all<T: DeserializeOwned>(reply: &[u8]) -> Result<Vec<T>, Error> {
    let mut decoder = super::Decoder::new(reply);
    let values = std::iter::from_fn(|| (!decoder.is_empty()).then(|| decoder.take()));
    Ok(values.collect::<Result<_, _>>()?)
}

pub(crate) fn send(
    port: &Port,
    message: &impl Serialize,
    callback: Option<Callback>,
) -> Result<Buffer, Error> {
    let message = encode(message)?;
    exchange(|reply| port.request(&message, callback, reply))
}

/// The reply of a call that is not on a hot path. It may hold many payloads, such as a whole slot.
pub(crate) fn exchange(call: impl FnOnce(&mut Sink<'_>) -> Status) -> Result<Buffer, Error> {
    let mut reply = Buffer::default();
    check(reply.fill(MAX_STATE, call), &reply)?;
    Ok(reply)
}

/// Keeps the way through the port out of a loop that goes through the lane.
#[cold]
#[inline(never)]
pub(crate) fn out_of_line<T>(body: impl FnOnce() -> T) -> T {
    body()
}
