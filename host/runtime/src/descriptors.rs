//! The sockets and files that the host keeps open for features across their reloads.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use plugyard_abi::Sink;
use plugyard_common::sync::lock;
use plugyard_common::{Error, error};
use plugyard_loader::platform::descriptors::{self, Descriptor};
use plugyard_protocol::Encoder;
use plugyard_protocol::messages::DescriptorRequest;

use crate::call::InstanceId;

/// By feature and name, each with the instance that has last asked for it.
#[derive(Clone, Default)]
pub(crate) struct DescriptorStore(Arc<Mutex<BTreeMap<(&'static str, String), Held>>>);

type Held = (Descriptor, InstanceId);

impl DescriptorStore {
    pub(crate) fn of(&self, instance: InstanceId) -> Descriptors {
        Descriptors { store: self.clone(), instance }
    }

    /// Closes those that no live instance has asked for.
    pub(crate) fn close_unclaimed(&self, is_live: impl Fn(InstanceId) -> bool) {
        lock(&self.0).retain(|_, (_, claimant)| is_live(*claimant));
    }
}

/// The descriptors of one feature, as one of its instances sees them.
#[derive(Clone)]
pub struct Descriptors {
    store: DescriptorStore,
    instance: InstanceId,
}

impl Descriptors {
    /// Carries out a request. An `Insert` comes with its descriptor, and a `Get` or a `Take` may give one.
    pub fn exchange(
        &self,
        request: DescriptorRequest<'_>,
        given: Option<Descriptor>,
    ) -> io::Result<Option<Descriptor>> {
        let (mut store, key) =
            (lock(&self.store.0), |name: &str| (self.instance.feature, name.to_owned()));
        match request {
            DescriptorRequest::Insert(name, _) => {
                store.insert(key(name), (given.ok_or(io::ErrorKind::InvalidInput)?, self.instance));
                Ok(None)
            }
            DescriptorRequest::Get(name) => {
                let Some((descriptor, claimant)) = store.get_mut(&key(name)) else {
                    return Ok(None);
                };
                *claimant = self.instance;
                descriptor.try_clone().map(Some)
            }
            DescriptorRequest::Take(name) => {
                Ok(store.remove(&key(name)).map(|(descriptor, _)| descriptor))
            }
            DescriptorRequest::Names => Ok(None),
        }
    }

    pub(crate) fn answer(
        &self,
        request: DescriptorRequest<'_>,
        reply: &mut Sink<'_>,
    ) -> Result<(), Error> {
        if let DescriptorRequest::Names = request {
            let store = lock(&self.store.0);
            let own = store.keys().filter(|(feature, _)| *feature == self.instance.feature);
            return Ok(Encoder::new(reply).put(&Vec::from_iter(own.map(|(_, name)| name)))?);
        }
        answer_by_number(request, reply, |given| self.exchange(request, given))
    }
}

/// Answers a plugin of this process, which knows descriptors by their numbers, through `exchange`.
pub fn answer_by_number(
    request: DescriptorRequest<'_>,
    reply: &mut Sink<'_>,
    exchange: impl FnOnce(Option<Descriptor>) -> io::Result<Option<Descriptor>>,
) -> Result<(), Error> {
    let number =
        if let DescriptorRequest::Insert(_, number) = request { Some(number) } else { None };
    let taken = number.map(descriptors::duplicate).transpose().and_then(exchange);
    let taken =
        taken.map_err(|error| error!(Failed, "a descriptor cannot be handed over: {error}"))?;
    Ok(Encoder::new(reply).put(&taken.map(descriptors::give_away))?)
}
