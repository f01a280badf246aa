//! The host's end of a feature's two ports: one for the main thread, one for any.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use plugyard_abi::{Buffer, Callback, Endpoint, Job, Port, SharedPort, Sink, Status, Writer};
use plugyard_protocol::{Encoder, answer, decode};

use super::events::write_arguments;
use super::inbox::{Link, Question};
use super::instance::Instance;
use super::{Runtime, relay};

thread_local! {
    /// The live instances whose main thread this is, by the address of their link. A handle for
    /// other threads that is used here must not wait for this very thread.
    static LOCAL: RefCell<HashMap<usize, MainPort>> = RefCell::default();
}

pub(super) fn open(runtime: &Runtime, instance: &Rc<Instance>) -> (Port, SharedPort) {
    let main = MainPort { runtime: runtime.this.clone(), instance: instance.clone() };
    LOCAL.with_borrow_mut(|local| local.insert(Arc::as_ptr(&instance.link).addr(), main.clone()));
    (Port::new(main), SharedPort::new(ThreadPort(instance.link.clone())))
}

pub(super) fn close(instance: &Instance) {
    drop(LOCAL.try_with(|local| local.borrow_mut().remove(&Arc::as_ptr(&instance.link).addr())));
}

#[derive(Clone)]
struct MainPort {
    runtime: Weak<Runtime>,
    instance: Rc<Instance>,
}

impl MainPort {
    #[inline(always)]
    fn with_runtime(
        &self,
        reply: &mut Sink<'_>,
        body: impl FnOnce(&Runtime, &mut Sink<'_>) -> Status,
    ) -> Status {
        let Some(runtime) = self.runtime.upgrade().filter(|_| !self.instance.is_retired()) else {
            return self.refuse(reply);
        };
        let status = body(&runtime, reply);
        if self.instance.is_embedder {
            runtime.finish_for_embedder();
        }
        status
    }

    #[cold]
    fn refuse(&self, reply: &mut Sink<'_>) -> Status {
        answer(reply, |_| Err(self.instance.link.stopped()))
    }
}

impl Runtime {
    /// What the embedder does to an idle host takes effect before its call returns.
    #[inline(never)]
    fn finish_for_embedder(&self) {
        if self.stack.is_empty() && !self.in_transition.get() {
            self.deliver_batch(None);
            self.inbox.wake_if(|| self.has_work() || self.next_timer().is_some());
        }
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
        self.with_runtime(
            reply,
            #[inline(always)]
            |runtime, reply| {
                answer(
                    reply,
                    #[inline(always)]
                    |_| runtime.dispatch(&self.instance, item, arguments, done),
                )
            },
        )
    }

    #[inline(always)]
    fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        self.with_runtime(
            reply,
            #[inline(always)]
            |runtime, reply| runtime.call(item, arguments, reply),
        )
    }

    fn request(&self, message: &[u8], callback: Option<Callback>, reply: &mut Sink<'_>) -> Status {
        self.with_runtime(reply, |runtime, reply| {
            answer(reply, |reply| {
                runtime.request(&self.instance, decode(message)?, callback, reply)
            })
        })
    }

    fn spawn(&self, job: Job, reply: &mut Sink<'_>) -> Status {
        self.with_runtime(reply, |runtime, reply| {
            answer(
                reply,
                |reply| Ok(Encoder::new(reply).put(&runtime.spawn(&self.instance, job)?)?),
            )
        })
    }
}

struct ThreadPort(Arc<Link>);

impl ThreadPort {
    fn main_port(&self) -> Option<MainPort> {
        LOCAL.try_with(|local| local.borrow().get(&Arc::as_ptr(&self.0).addr()).cloned()).ok()?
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
                .0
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
