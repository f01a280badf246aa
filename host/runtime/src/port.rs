//! The host's end of a feature's two ports: one for the main thread, one for any.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use crossbeam_channel::Receiver;
use plugyard_abi::lane::{FlatCallback, LaneEndpoint, Loans, OwnedOutlet, OwnedSlot};
use plugyard_abi::{Buffer, Callback, Endpoint, Job, Port, SharedPort, Sink, Status, Writer};
use plugyard_common::Error;
use plugyard_protocol::messages::Request;
use plugyard_protocol::{Encoder, answer, decode};

use crate::adapter::{Adapter, Readers};
use crate::call::{CallId, Target};
use crate::chain::Chain;
use crate::descriptors::Descriptors;
use crate::events::write_arguments;
use crate::inbox::ThreadLink;
use crate::instance::Instance;
use crate::item::Kind;
use crate::lane::Way;
use crate::queue::Route;
use crate::remote::{Routes, relay};
use crate::server::Server;
use crate::table::{Item, Role, Row};

thread_local! {
    /// The live instances whose main thread this is, by the address of their link. A handle for
    /// other threads that is used here must not wait for this very thread.
    static LOCAL: RefCell<HashMap<usize, MainPort>> = RefCell::default();
}

pub(crate) fn open(server: &Rc<Server>, instance: &Rc<Instance>) -> (Port, SharedPort) {
    let main = MainPort { server: Rc::downgrade(server), instance: instance.clone() };
    LOCAL.with_borrow_mut(|local| local.insert(Arc::as_ptr(&instance.link).addr(), main.clone()));
    let (link, routes) = (instance.link.clone(), server.calls.routes.clone());
    let descriptors = server.descriptors.of(link.instance);
    let threads = ThreadPort { link, routes, descriptors };
    if instance.schema.revision > 0 {
        let main = if server.has_lane { Port::with_lane(main) } else { Port::new(main) };
        return (main, SharedPort::new(threads));
    }
    let readers = Readers::new(instance.link.clone());
    let main = Adapter { inner: main, readers: readers.clone() };
    (Port::new(main), SharedPort::new(Adapter { inner: threads, readers }))
}

pub(crate) fn close(instance: &Instance) {
    drop(LOCAL.try_with(|local| local.borrow_mut().remove(&Arc::as_ptr(&instance.link).addr())));
}

#[derive(Clone)]
struct MainPort {
    server: Weak<Server>,
    instance: Rc<Instance>,
}

impl MainPort {
    #[inline(always)]
    fn with_server(
        &self,
        reply: &mut Sink<'_>,
        body: impl FnOnce(&Server, &mut Sink<'_>) -> Status,
    ) -> Status {
        let Some(server) = self.server.upgrade().filter(|_| !self.instance.is_retired()) else {
            return self.refuse(reply);
        };
        let status = body(&server, reply);
        server.events.has_host_run.set(true);
        if self.instance.is_embedder {
            server.finish_for_embedder();
        }
        status
    }

    fn answer(
        &self,
        server: &Server,
        request: Request<'_>,
        callback: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Result<(), Error> {
        let link = &self.instance.link;
        match request {
            Request::Post(post) => link.post(post),
            Request::Descriptor(request) => {
                server.descriptors.of(link.instance).answer(request, reply)
            }
            Request::Wait(number) => {
                server.scheduler.take_messages();
                server.calls.blocking.wait_for(CallId { caller: link.instance.serial, number });
                Ok(Encoder::new(reply).put(&true)?)
            }
            Request::Failed(item, status, message) => {
                server.calls.failed(item, Status(status), message.0)
            }
            request => server.scheduler.requests.answer(&self.instance, request, callback, reply),
        }
    }

    /// What `with_server` does after each use of the port, for the lane.
    fn follow_up(&self) -> Option<Callback> {
        let server = self.instance.is_embedder.then(|| self.server.clone())?;
        Some(Callback::new(move |_, _| {
            server.upgrade().inspect(|server| server.finish_for_embedder());
            Status::OK
        }))
    }

    /// The latest row by which this instance uses the item, unless that has its part of the lane.
    fn row_without_way<'a>(&self, item: &'a Item) -> Option<&'a Rc<Row>> {
        let own = item.rows(Role::Uses).iter().rfind(|row| Rc::ptr_eq(&row.owner, &self.instance));
        own.filter(|row| row.entry.way.get().is_none())
    }

    #[cold]
    fn refuse(&self, reply: &mut Sink<'_>) -> Status {
        answer(reply, |_| Err(self.instance.link.stopped()))
    }
}

impl Endpoint for MainPort {
    #[inline(always)]
    fn dispatch(
        &self,
        item: u32,
        arguments: Writer<'_>,
        done: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Status {
        self.with_server(
            reply,
            #[inline(always)]
            |server, reply| {
                answer(
                    reply,
                    #[inline(always)]
                    |_| server.events.dispatch(&self.instance, item, arguments, done),
                )
            },
        )
    }

    #[inline(always)]
    fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        self.with_server(
            reply,
            #[inline(always)]
            |server, reply| server.calls.call(item, arguments, reply),
        )
    }

    fn request(&self, message: &[u8], callback: Option<Callback>, reply: &mut Sink<'_>) -> Status {
        self.with_server(reply, |server, reply| {
            answer(reply, |reply| self.answer(server, decode(message)?, callback, reply))
        })
    }

    fn spawn(&self, job: Job, reply: &mut Sink<'_>) -> Status {
        self.with_server(reply, |server, reply| {
            answer(reply, |reply| {
                Ok(Encoder::new(reply).put(&server.scheduler.tasks.spawn(&self.instance, job)?)?)
            })
        })
    }
}

impl LaneEndpoint for MainPort {
    fn slot(&self, item: u32) -> Option<Rc<OwnedSlot>> {
        let (server, slot) = (self.server.upgrade()?, Rc::new(OwnedSlot::new(self.follow_up())));
        let way = Way::Slot(slot.clone(), server.invoker.stack.frames.clone());
        let table = server.registry.table.borrow();
        let method = table.get(item).filter(|item| item.key.kind == Kind::Method)?;
        let client = self.row_without_way(method)?;
        client.entry.way.set(way.into()).ok()?;
        method.connect(client);
        Some(slot)
    }

    fn outlet(&self, item: u32) -> Option<Rc<OwnedOutlet>> {
        let server = self.server.upgrade()?;
        let table = server.registry.table.borrow();
        let sender =
            self.row_without_way(table.get(item).filter(|item| item.key.kind == Kind::Event)?)?;
        let route = Route {
            item,
            sender: self.instance.link.instance.feature,
            types: sender.entry.version.as_ref()?.words?,
        };
        let outlet = server.events.outlet(route, self.follow_up());
        sender.entry.way.set(Way::Outlet(outlet.clone()).into()).ok()?;
        Some(outlet)
    }

    fn offer(&self, row: u64, callback: FlatCallback) {
        let Some(server) = self.server.upgrade() else { return };
        let row = server.registry.table.borrow().row_of(&self.instance, row).cloned();
        let Some((row, label)) = row.as_ref().and_then(|row| Some((row, row.label()?))) else {
            return;
        };
        row.entry.flat.get_or_init(|| (callback, label));
        let table = server.registry.table.borrow();
        if let Some(method) =
            row.item.map(|(item, _)| &table[item]).filter(|item| item.key.kind == Kind::Method)
        {
            method.rows(Role::Uses).iter().for_each(|client| method.connect(client));
        }
    }

    fn loans(&self) -> Option<Rc<Loans>> {
        Some(self.server.upgrade()?.loans.clone())
    }
}

struct ThreadPort {
    link: Arc<ThreadLink>,
    routes: Arc<Routes>,
    descriptors: Descriptors,
}

impl ThreadPort {
    fn main_port(&self) -> Option<MainPort> {
        LOCAL.try_with(|local| local.borrow().get(&Arc::as_ptr(&self.link).addr()).cloned()).ok()?
    }

    /// Calls a method of another environment, if `item` is one, without the main thread's help.
    fn call_elsewhere(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Option<Status> {
        let Self { link, routes, .. } = self;
        let wait = |outcome: &Receiver<_>, deadline| link.wait_for(outcome, deadline);
        let input = (arguments, Chain::for_call(None));
        link.is_open().then(|| routes.call(item, input, reply, || {}, wait))?
    }

    fn ask(&self, target: Target, input: &[u8], reply: &mut Sink<'_>) -> Status {
        match self.link.ask(target, input) {
            Ok((status, output)) => relay(status, &output, reply),
            Err(error) => answer(reply, |_| Err(error)),
        }
    }
}

/// No callback comes through this port: they are all registered through a `Cx`.
impl Endpoint for ThreadPort {
    fn dispatch(
        &self,
        item: u32,
        arguments: Writer<'_>,
        _: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Status {
        match self.main_port() {
            Some(main) => main.dispatch(item, arguments, None, reply),
            None => answer(reply, |_| {
                let mut written = Buffer::default();
                write_arguments(arguments, &mut written)?;
                self.link.send_event(item, written)
            }),
        }
    }

    fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        match self.main_port() {
            Some(main) => main.call(item, arguments, reply),
            None => self
                .call_elsewhere(item, arguments, reply)
                .unwrap_or_else(|| self.ask(Target::Item(item), arguments, reply)),
        }
    }

    fn request(&self, message: &[u8], _: Option<Callback>, reply: &mut Sink<'_>) -> Status {
        let request = decode(message).ok().filter(|_| self.link.is_open());
        // Not through the main port, which would deliver an embedder's events inside a waker.
        if let Some(Request::Post(post)) = request {
            return answer(reply, |_| self.link.post(post));
        }
        match (self.main_port(), request) {
            (Some(main), _) => main.request(message, None, reply),
            (None, Some(Request::Wait(_))) => {
                answer(reply, |reply| Ok(Encoder::new(reply).put(&false)?))
            }
            (None, Some(Request::Descriptor(request))) => {
                answer(reply, |reply| self.descriptors.answer(request, reply))
            }
            (None, _) => self.ask(Target::Request, message, reply),
        }
    }

    fn spawn(&self, _: Job, _: &mut Sink<'_>) -> Status {
        Status::UNAVAILABLE
    }
}
