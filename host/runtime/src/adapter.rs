//! Adapts the host to a plugin of the first release, by rewriting the payloads that such a plugin could not
//! read.
//!
//! Such a plugin does not say whether it denies unknown fields, so it is given none. And it needs each
//! of its parameters, so a missing last one is filled in. And it knows no runs of numbers, so those are
//! spelled out.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use plugyard_abi::{Callback, Endpoint, Job, Sink, Status, Writer};
use plugyard_common::sync::lock;
use plugyard_protocol::compat::{Type, Types};
use plugyard_protocol::messages::{Item, Request};
use plugyard_protocol::{Value, decode, encode, split_failure, without_runs};

use crate::inbox::ThreadLink;
use crate::item::ItemId;
use crate::remote::relay;

/// One of the plugin's two ports.
pub(crate) struct Adapter<E> {
    pub(crate) inner: E,
    pub(crate) readers: Arc<Readers>,
}

/// The types in which one instance reads replies.
pub(crate) struct Readers {
    link: Arc<ThreadLink>,
    types: Mutex<HashMap<Source, Arc<Types>>>,
}

/// Where a reply comes from.
#[derive(PartialEq, Eq, Hash)]
enum Source {
    Method(ItemId),
    Slot(String),
    Hook(String),
}

impl Readers {
    pub(crate) fn new(link: Arc<ThreadLink>) -> Arc<Self> {
        Arc::new(Self { link, types: Mutex::default() })
    }

    fn note(&self, source: Source, item: Item) {
        lock(&self.types).insert(source, Arc::new(item.signature.into()));
    }

    fn adapt_reply(&self, source: &Source, reply: &mut Sink<'_>) -> Status {
        let types = self.link.has_met_other_types().then(|| lock(&self.types).get(source).cloned());
        let Some(types) = types.flatten() else { return Status::OK };
        let reader = match source {
            Source::Slot(_) => types.parameters().first().unwrap_or(types.result()),
            Source::Method(_) | Source::Hook(_) => types.result(),
        };
        let values =
            Value::all(reply.written()).flat_map(|value| reader.without_unknown_fields(value));
        let adapted = Vec::from_iter(values);
        reply.truncate(0);
        relay(Status::OK, &adapted, reply)
    }

    /// The callback's arguments follow `skipped` other values.
    fn adapt_callback(&self, callback: Callback, item: &Item, skipped: usize) -> Callback {
        let (link, types) = (self.link.clone(), Types::from(item.signature.clone()));
        let may_hold_runs = item.signature.word_types().is_none();
        Callback::new(move |input, reply| {
            let expanded = may_hold_runs.then(|| without_runs(input)).flatten();
            let input = expanded.as_deref().unwrap_or(input);
            match link.has_met_other_types() {
                true => callback.call(&adapt_arguments(input, skipped, types.parameters()), reply),
                false => callback.call(input, reply),
            }
        })
    }
}

/// Spells out the runs in the reply of a call that has succeeded, or leaves only the message of one that has failed.
pub(crate) fn expand(status: Status, reply: &mut Sink<'_>) -> Status {
    if status != Status::OK {
        let len = split_failure(reply.written()).0.len();
        reply.truncate(len);
        return status;
    }
    let Some(expanded) = without_runs(reply.written()) else { return status };
    reply.truncate(0);
    relay(status, &expanded, reply)
}

fn adapt_arguments(input: &[u8], skipped: usize, parameters: &[Type]) -> Vec<u8> {
    let (mut values, none) = (Value::all(input), encode(&None::<()>).unwrap_or_default());
    let mut adapted =
        Vec::from_iter(values.by_ref().take(skipped).flat_map(|value| value.0).copied());
    for reader in parameters {
        adapted.extend(reader.without_unknown_fields(values.next().unwrap_or(Value(&none))));
    }
    adapted
}

impl<E: Endpoint> Endpoint for Adapter<E> {
    fn dispatch(
        &self,
        item: u32,
        arguments: Writer<'_>,
        done: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Status {
        self.inner.dispatch(item, arguments, done, reply)
    }

    fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        match expand(self.inner.call(item, arguments, reply), reply) {
            Status::OK => self.readers.adapt_reply(&Source::Method(item), reply),
            failure => failure,
        }
    }

    fn request(&self, message: &[u8], callback: Option<Callback>, reply: &mut Sink<'_>) -> Status {
        let (request, readers) = (decode(message).ok(), &self.readers);
        let callback = callback.map(|callback| match &request {
            Some(
                Request::Listen(item)
                | Request::Method(item)
                | Request::Handler(item)
                | Request::HandleHook { item, .. },
            ) => readers.adapt_callback(callback, item, 0),
            Some(Request::WatchSlot(item)) => readers.adapt_callback(callback, item, 1),
            _ => callback,
        });
        let status = expand(self.inner.request(message, callback, reply), reply);
        match request.filter(|_| status == Status::OK) {
            Some(Request::ReadSlot(name)) => {
                return readers.adapt_reply(&Source::Slot(name.to_owned()), reply);
            }
            Some(Request::Fire(name, ..)) => {
                return readers.adapt_reply(&Source::Hook(name.to_owned()), reply);
            }
            Some(Request::DeclareSlot(item)) => readers.note(Source::Slot(item.name.clone()), item),
            Some(Request::DeclareHook(item)) => readers.note(Source::Hook(item.name.clone()), item),
            Some(Request::Connect { methods, .. }) => {
                let numbers = decode::<Vec<ItemId>>(reply.written()).unwrap_or_default();
                numbers
                    .into_iter()
                    .zip(methods)
                    .for_each(|(id, item)| readers.note(Source::Method(id), item));
            }
            _ => {}
        }
        status
    }

    fn spawn(&self, job: Job, reply: &mut Sink<'_>) -> Status {
        self.inner.spawn(job, reply)
    }
}
