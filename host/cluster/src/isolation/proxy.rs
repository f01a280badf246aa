//! The host's side: code that the runtime calls like a library's, and that asks the child.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};
use plugyard_abi::{Buffer, Callback, Job, Port, SharedPort, Sink, Status, Writer};
use plugyard_common::AsProblem;
use plugyard_common::catalog::{LoadError, PluginFile};
use plugyard_common::process::Exit;
use plugyard_common::sync::lock;
use plugyard_loader::platform::descriptors;
use plugyard_loader::platform::ipc::Stream;
use plugyard_planner::config::Schema;
use plugyard_protocol::messages::Request;
use plugyard_protocol::{MAX_PAYLOAD, Raw, check, decode};
use plugyard_runtime::{
    Code, Controller, Descriptors, Isolator, LoopNotifier, Occasion, Process, Reply, logging, relay,
};
use serde::Serialize;

use super::channel::{ChildChannel, Need, Timeouts};
use super::messages::{Message, Operation, listen, unavailable};
use crate::supervisor::{Child, Role};

/// Loads features into processes of their own.
pub struct Isolation {
    /// How long the host waits for such a process.
    pub timeouts: Timeouts,
    /// Where it keeps its private copy, if not in a usual place.
    pub copies: Option<PathBuf>,
    /// For a process that is only looked at: the folder that it works in. Its output is thrown away.
    pub scratch: Option<PathBuf>,
    /// Is told when it ends, or has caught up.
    pub controller: Controller,
}

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
enum IsolationError {
    #[error("its process cannot be started: {error}")]
    SpawnFailed { error: String },
    #[error("it cannot be loaded: {error}")]
    ProcessFailed { error: String },
}

impl AsProblem for IsolationError {}

impl Isolator for Isolation {
    fn load(&self, file: &PluginFile, occasion: Occasion) -> Result<Code, LoadError> {
        let start = Need::Answer(match occasion {
            Occasion::Boot => self.timeouts.longest,
            Occasion::Later => self.timeouts.lifecycle,
        });
        let proxy = self.spawn(&file.manifest.id).map_err(|error| {
            LoadError::Refused(
                IsolationError::SpawnFailed { error: error.to_string() }.to_problem(),
            )
        })?;
        let message = Message::Load {
            path: Raw(file.path.as_os_str().as_encoded_bytes()),
            manifest: file.manifest.clone().into(),
            copies: self.copies.clone(),
            log_level: logging::max_level_of(&file.manifest.id) as usize,
        };
        let mut reply = Buffer::default();
        let loaded =
            check(reply.fill(MAX_PAYLOAD, |reply| proxy.ask(&message, start, reply)), &reply);
        let schema = loaded.and_then(|()| Ok(decode::<Result<Schema, LoadError>>(&reply)?));
        let schema = schema.map_err(|error| {
            LoadError::Refused(
                IsolationError::ProcessFailed { error: error.to_string() }.to_problem(),
            )
        })??;
        let (setting_up, asked) = (proxy.clone(), proxy.clone());
        Ok(Code::in_process(
            proxy,
            schema,
            move |main, threads, input, reply| {
                setting_up.set_up(main, threads, input, start, reply)
            },
            move |query, reply| asked.ask(&Message::Query(Raw(query)), asked.lifecycle(), reply),
        ))
    }
}

impl Isolation {
    fn spawn(&self, id: &str) -> io::Result<Rc<ChildProxy>> {
        let shared = Arc::new(Shared::default());
        let (serving, ending, controller) =
            (shared.clone(), shared.clone(), self.controller.clone());
        let environment = logging::environment();
        let serve = move |stream| {
            environment.iter().for_each(|address| logging::enter_environment(address));
            drop(listen(&stream, |message, reply| serving.respond(&stream, message, reply)))
        };
        let notifier = LoopNotifier::default();
        let on_exit = notifier.clone();
        let child = Child::spawn(
            Role::IsolatedPlugin,
            self.scratch.as_deref(),
            self.timeouts.longest,
            serve,
            move || {
                ending.lock().jobs = None;
                on_exit.wake();
                controller.send(|engine| engine.driver.refresh());
            },
        )?;
        let channel =
            ChildChannel::new(id, child, self.timeouts, (self.controller.clone(), notifier))?;
        Ok(Rc::new(ChildProxy { channel, main: RefCell::default(), shared }))
    }
}

struct ChildProxy {
    channel: ChildChannel,
    /// The port of the latest instance.
    main: RefCell<Option<Rc<Port>>>,
    shared: Arc<Shared>,
}

/// What the threads that serve the child's threads need too.
struct Shared(Mutex<State>);

struct State {
    instance: u64,
    threads: Option<Arc<SharedPort>>,
    descriptors: Option<Descriptors>,
    /// The tasks that wait for a job in the child. `None` once the child has ended.
    jobs: Option<HashMap<u64, Sender<(Status, Buffer)>>>,
}

impl ChildProxy {
    fn set_up(
        self: &Rc<Self>,
        main: Port,
        threads: SharedPort,
        input: &[u8],
        need: Need,
        reply: &mut Sink<'_>,
    ) -> Status {
        self.main.replace(Some(Rc::new(main)));
        let instance = {
            let mut state = self.shared.lock();
            state.threads = Some(Arc::new(threads));
            state.instance += 1;
            state.instance
        };
        self.ask(&Message::Setup { instance, input: Raw(input) }, need, reply)
    }

    fn ask(self: &Rc<Self>, message: &Message<'_>, need: Need, reply: &mut Sink<'_>) -> Status {
        self.channel.ask(message, need, &|message, reply| self.respond(message, reply), reply)
    }

    fn lifecycle(&self) -> Need {
        Need::Answer(self.channel.timeouts.lifecycle)
    }

    /// What the host will need of the callback that comes with `operation`.
    fn need_of(&self, operation: &Operation<'_>) -> Need {
        let Operation::Request { message, callback: Some(_) } = operation else {
            return Need::Delivery;
        };
        match decode(message.0) {
            Ok(
                Request::Listen(_)
                | Request::WatchSlot(_)
                | Request::Then(_)
                | Request::Enqueue
                | Request::Outcomes,
            ) => Need::Delivery,
            Ok(Request::Timer { .. } | Request::Future(_)) => Need::Tick,
            Ok(Request::Method(_) | Request::Handler(_)) => Need::Result,
            _ => self.lifecycle(),
        }
    }

    fn respond(self: &Rc<Self>, message: Message<'_>, reply: &mut Sink<'_>) -> Status {
        let latest = self.shared.lock().instance;
        let port = self.main.borrow().clone();
        match (message, port) {
            (Message::Use { instance, operation: Operation::Spawn { job } }, Some(port))
                if instance == latest =>
            {
                port.spawn(self.shared.job(job), reply)
            }
            (Message::Use { instance, operation }, Some(port)) if instance == latest => {
                let need = self.need_of(&operation);
                perform(&port, operation, reply, |callback| Some(self.callback(callback, need)))
            }
            _ => unavailable(reply, STOPPED),
        }
    }

    fn callback(self: &Rc<Self>, callback: u64, need: Need) -> Callback {
        let remote = Remote { proxy: self.clone(), callback, need };
        Callback::new(move |input, reply| remote.invoke(input, reply))
    }
}

impl Process for ChildProxy {
    fn id(&self) -> u32 {
        self.channel.child.id()
    }

    fn exit(&self) -> Option<&Exit> {
        self.channel.child.exit()
    }

    fn timeout(&self) -> Duration {
        self.channel.timeouts.lifecycle
    }

    fn give_up(&self) {
        self.channel.give_up();
    }

    fn is_behind(&self) -> bool {
        self.channel.is_behind()
    }

    fn owes_answer(&self) -> bool {
        self.channel.owes_answer()
    }

    fn attach(&self, descriptors: Descriptors, wake: Box<dyn Fn() + Send + Sync>) {
        self.shared.lock().descriptors = Some(descriptors);
        self.channel.notifier.set(wake);
    }

    fn answer_later(&self, caller: Reply) {
        self.channel.answer_later(caller);
        // The child may have spoken already.
        self.channel.notifier.wake();
    }

    fn has_caller(&self) -> bool {
        self.channel.has_caller()
    }

    fn resume(self: Rc<Self>) {
        self.channel.resume(&|message, reply| self.respond(message, reply));
    }
}

/// A callback in the child.
struct Remote {
    proxy: Rc<ChildProxy>,
    callback: u64,
    need: Need,
}

impl Remote {
    fn invoke(&self, input: &[u8], reply: &mut Sink<'_>) -> Status {
        self.proxy.ask(
            &Message::Invoke { callback: self.callback, input: Raw(input) },
            self.need,
            reply,
        )
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        let forget = Message::Forget { callback: self.callback };
        let _ = Buffer::default()
            .fill(MAX_PAYLOAD, |reply| self.proxy.ask(&forget, Need::Cleanup, reply));
    }
}

const STOPPED: &str = "this instance has been stopped";

impl Default for Shared {
    fn default() -> Self {
        Self(Mutex::new(State {
            instance: 0,
            threads: None,
            descriptors: None,
            jobs: Some(HashMap::new()),
        }))
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// A job in the host that ends when the matching job in the child does.
    fn job(&self, job: u64) -> Job {
        let (finished, outcome) = bounded(1);
        self.lock().jobs.as_mut().map(|jobs| jobs.insert(job, finished));
        Job::new(move |reply| match outcome.recv() {
            Ok((status, bytes)) => relay(status, &bytes, reply),
            Err(_) => unavailable(reply, "its process has ended"),
        })
    }

    fn respond(&self, stream: &Stream, message: Message<'_>, reply: &mut Sink<'_>) -> Status {
        let mut state = self.lock();
        match (message, state.threads.clone()) {
            (Message::Descriptor { instance, request }, _) => {
                let own = state.descriptors.clone().filter(|_| instance == state.instance);
                drop(state);
                let exchange =
                    |given| own.ok_or_else(|| io::Error::other(STOPPED))?.exchange(request, given);
                let taken = descriptors::receive(stream).and_then(exchange);
                match descriptors::send(stream, taken.as_ref().ok().and_then(Option::as_ref))
                    .and(taken)
                {
                    Ok(_) => Status::OK,
                    Err(error) => unavailable(reply, &error.to_string()),
                }
            }
            (Message::Log(record), _) => {
                drop(state);
                logging::publish(&logging::adopt(record));
                Status::OK
            }
            (Message::Finished { job, status, reply }, _) => {
                let waiting = state.jobs.as_mut().and_then(|jobs| jobs.remove(&job));
                waiting.map(|waiting| waiting.send((Status(status), reply.0.into())));
                Status::OK
            }
            (Message::Use { instance, operation }, Some(port)) if instance == state.instance => {
                drop(state);
                perform(&port, operation, reply, |_| None)
            }
            _ => unavailable(reply, STOPPED),
        }
    }
}

fn perform(
    port: &Port,
    operation: Operation<'_>,
    reply: &mut Sink<'_>,
    callback_for: impl Fn(u64) -> Option<Callback>,
) -> Status {
    match operation {
        Operation::Dispatch { item, arguments, done } => {
            let write = |sink: &mut Sink<'_>| relay(Status::OK, arguments.0, sink);
            port.dispatch(item, Writer::new(&write), done.and_then(callback_for), reply)
        }
        Operation::Call { item, arguments } => port.call(item, arguments.0, reply),
        Operation::Request { message, callback } => {
            port.request(message.0, callback.and_then(callback_for), reply)
        }
        Operation::Spawn { .. } => unavailable(reply, "only the main thread spawns tasks"),
    }
}
