//! Sets a build up with no host around it, and notes what it registers.
//!
//! Slots, hooks and clients are made by a feature's own `setup`, so only running that shows them. No
//! other feature is there: each is said to exist, and a call of it fails.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use plugyard_abi::{Buffer, Callback, Endpoint, Job, Port, SharedPort, Sink, Status, Writer};
use plugyard_common::{Error, error};
use plugyard_planner::compat::{Interface, InterfaceMember};
use plugyard_planner::config::Settings;
use plugyard_protocol::compat::Part;
use plugyard_protocol::manifest::Manifest;
use plugyard_protocol::messages::{
    Item, Mode, OwnTypes, Query, Receipt, Request, Signature, Stage,
};
use plugyard_protocol::{
    Encoder, MAX_PAYLOAD, MAX_STATE, Shape, Value, answer, check, decode, encode,
};

use crate::adapter::expand;
use crate::call::InstanceId;
use crate::code::Code;
use crate::descriptors::{DescriptorStore, Descriptors};

/// The interface of a build, which is set up once in each of its native environments. `load` gives
/// its code afresh each time.
pub fn record_interface(
    manifest: &Manifest,
    settings: &Settings,
    load: impl Fn() -> Result<Code, Error>,
) -> Result<Interface, Error> {
    let (code, mut reply, query) = (load()?, Buffer::default(), encode(&Query::OwnTypes)?);
    let is_described = reply.fill(MAX_PAYLOAD, |reply| (code.ask)(&query, reply)) == Status::OK;
    let OwnTypes { settings: config, state, migration } = match is_described {
        true => decode(&reply)?,
        false => OwnTypes {
            settings: Signature::of_shape(code.schema.shape.clone()),
            state: None,
            migration: None,
        },
    };
    let mut interface = Interface {
        manifest: manifest.clone(),
        members: Vec::new(),
        failure: None,
        settings: config,
        defaults: code.schema.defaults.clone(),
        state,
        is_first_release: !is_described,
        migration,
    };
    let config = settings.merge(&manifest.id, Some(&code.schema), &[])?.encode(&code.schema)?;
    let mut unused = Some(code);
    for name in manifest.environment_names().filter(|name| manifest.browser_kind(name).is_none()) {
        let (code, record) = (unused.take().map_or_else(&load, Ok)?, Rc::<Record>::default());
        let is_multi = manifest.environments.iter().any(|own| own.name == name && own.multi);
        let address = if is_multi { format!("{name}/0") } else { name.to_owned() };
        let failure =
            set_up(&code, &code.start(&manifest.id, &address, &config, None)?, &record).err();
        interface.failure = interface.failure.or(failure.map(|error| error.to_string()));
        if let Some(save) = record.save.take().filter(|_| !is_described) {
            let is_saved = reply.fill(MAX_STATE, |reply| save.call(&[], reply)) == Status::OK;
            let shape = if is_saved { Value::first(&reply).shape() } else { Shape::Any };
            interface.state = Some(Signature::of_shape(shape));
        }
        for member in record.members.take() {
            if !interface.members.contains(&member) {
                interface.members.push(member);
            }
        }
        code.process.iter().for_each(|process| process.give_up());
        // They keep the code, which keeps the port and so the record.
        drop((record.callbacks.take(), record.save.take()));
    }
    Ok(interface)
}

fn set_up(code: &Code, start: &[u8], record: &Rc<Record>) -> Result<(), Error> {
    let descriptors = DescriptorStore::default().of(InstanceId { feature: "", serial: 0 });
    code.process.iter().for_each(|process| process.attach(descriptors.clone(), Box::new(|| {})));
    let main = Port::new(Recorder { record: record.clone(), nobody: Nobody(descriptors.clone()) });
    let (threads, mut reply) = (SharedPort::new(Nobody(descriptors)), Buffer::default());
    check(reply.fill(MAX_PAYLOAD, |reply| (code.setup)(main, threads, start, reply)), &reply)
}

#[derive(Default)]
struct Record {
    members: RefCell<Vec<InterfaceMember>>,
    save: RefCell<Option<Callback>>,
    /// Never called, but the feature would take the drop of one for its retirement.
    callbacks: RefCell<Vec<Callback>>,
}

/// The port for the main thread.
struct Recorder {
    record: Rc<Record>,
    nobody: Nobody,
}

impl Endpoint for Recorder {
    fn dispatch(&self, _: u32, _: Writer<'_>, done: Option<Callback>, _: &mut Sink<'_>) -> Status {
        self.record.callbacks.borrow_mut().extend(done);
        Status::OK
    }

    fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        self.nobody.call(item, arguments, reply)
    }

    fn request(
        &self,
        message: &[u8],
        mut callback: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Status {
        let note = |part, Item { name, signature }| {
            self.record.members.borrow_mut().push(InterfaceMember { name, part, signature });
        };
        match decode(message) {
            Ok(Request::Listen(item)) => note(Part::Listener, item),
            Ok(Request::Emit { item, .. }) => note(Part::Sender, item),
            Ok(Request::Method(item)) => note(Part::Provider, item),
            Ok(Request::Connect { methods, .. }) => {
                methods.into_iter().for_each(|item| note(Part::Client, item))
            }
            Ok(Request::DeclareSlot(item)) => note(Part::SlotOwner, item),
            Ok(Request::Contribute(item, _)) => note(Part::Contributor, item),
            Ok(Request::DeclareHook(item)) => note(Part::HookOwner, item),
            Ok(Request::HandleHook { item, .. }) if !crate::phases::is_phase(&item.name) => {
                note(Part::HookHandler, item)
            }
            Ok(Request::Lifecycle(Stage::Save)) => self.record.save.swap(&callback.take().into()),
            _ => {}
        }
        self.record.callbacks.borrow_mut().extend(callback);
        self.nobody.request(message, None, reply)
    }

    fn spawn(&self, job: Job, reply: &mut Sink<'_>) -> Status {
        self.nobody.spawn(job, reply)
    }
}

/// Answers as a host would in which nothing ever happens.
struct Nobody(Descriptors);

impl Endpoint for Nobody {
    fn dispatch(&self, _: u32, _: Writer<'_>, _: Option<Callback>, _: &mut Sink<'_>) -> Status {
        Status::OK
    }

    fn call(&self, _: u32, _: &[u8], reply: &mut Sink<'_>) -> Status {
        answer(reply, |_| Err(no_other_feature()))
    }

    fn request(&self, message: &[u8], _: Option<Callback>, reply: &mut Sink<'_>) -> Status {
        let status = answer(reply, |reply| {
            let request = decode(message)?;
            if let Request::Descriptor(request) = request {
                return self.0.answer(request, reply);
            }
            let mut reply = Encoder::new(reply);
            Ok(match request {
                Request::Connect { methods, .. } => reply.put(&vec![0u32; methods.len()]),
                Request::Fire(_, Mode::Waterfall, value) => reply.put_encoded(value.0),
                Request::Fire(..) | Request::ReadSlot(_) => Ok(()),
                Request::HasDependency(_) => reply.put(&true),
                Request::Get(..) | Request::Locate(_) => reply.put(&None::<()>),
                Request::Topology => reply.put(&BTreeMap::<(), ()>::new()),
                Request::Wait(_) => return Err(no_other_feature()),
                _ => reply.put(&Receipt { row: 0, item: 0 }),
            }?)
        });
        // The build may be of the first release.
        expand(status, reply)
    }

    fn spawn(&self, _: Job, reply: &mut Sink<'_>) -> Status {
        answer(reply, |reply| Ok(Encoder::new(reply).put(&0u64)?))
    }
}

fn no_other_feature() -> Error {
    error!(Unavailable, "no other feature runs while builds are compared")
}
