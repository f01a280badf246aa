//! The host's end of a feature's two ports: one for the main thread, one for any.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use crossbeam_channel::Receiver;
use plugyard_abi::{Buffer, Callback, Endpoint, Job, Port, SharedPort, Sink, Status, Writer};
use plugyard_protocol::{Encoder, answer, decode};

use crate::events::write_arguments;
use crate::inbox::{Question, ThreadLink};
use crate::instance::Instance;
use crate::remote::{Routes, relay};
use crate::server::Server;

thread_local! {
    /// The live instances whose main thread this is, by the address of their link. A handle for
    /// other threads that is used here must not wait for this very thread.
    static LOCAL: RefCell<HashMap<usize, MainPort>> = RefCell::default();
}

pub(crate) fn open(server: &Rc<Server>, instance: &Rc<Instance>) -> (Port, SharedPort) {
    let main = MainPort { server: Rc::downgrade(server), instance: instance.clone() };
    LOCAL.with_borrow_mut(|local| local.insert(Arc::as_ptr(&instance.link).addr(), main.clone()));
    (
        Port::new(main),
        SharedPort::new(ThreadPort(instance.link.clone(), server.calls.routes.clone())),
    )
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
        if self.instance.is_embedder {
            server.finish_for_embedder();
        }
        status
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
            answer(reply, |reply| {
                server.requests.answer(&self.instance, decode(message)?, callback, reply)
            })
        })
    }

    fn spawn(&self, job: Job, reply: &mut Sink<'_>) -> Status {
        self.with_server(reply, |server, reply| {
            answer(reply, |reply| {
                Ok(Encoder::new(reply).put(&server.tasks.spawn(&self.instance, job)?)?)
            })
        })
    }
}

struct ThreadPort(Arc<ThreadLink>, Arc<Routes>);

impl ThreadPort {
    fn main_port(&self) -> Option<MainPort> {
        LOCAL.try_with(|local| local.borrow().get(&Arc::as_ptr(&self.0).addr()).cloned()).ok()?
    }

    /// Calls a method of another environment, if `item` is one, without the main thread's help.
    fn call_elsewhere(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Option<Status> {
        let Self(link, routes) = self;
        let wait = |outcome: &Receiver<_>, deadline| link.wait_for(outcome, deadline);
        link.is_open().then(|| routes.call(item, arguments, reply, (), wait))?
    }

    fn ask(&self, question: Question, input: &[u8], reply: &mut Sink<'_>) -> Status {
        match self.0.ask(question, input) {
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
                self.0.send_event(item, written)
            }),
        }
    }

    fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        match self.main_port() {
            Some(main) => main.call(item, arguments, reply),
            None => self
                .call_elsewhere(item, arguments, reply)
                .unwrap_or_else(|| self.ask(Question::Call(item), arguments, reply)),
        }
    }

    fn request(&self, message: &[u8], _: Option<Callback>, reply: &mut Sink<'_>) -> Status {
        match self.main_port() {
            Some(main) => main.request(message, None, reply),
            None => self.ask(Question::Request, message, reply),
        }
    }

    fn spawn(&self, _: Job, _: &mut Sink<'_>) -> Status {
        Status::UNAVAILABLE
    }
}
