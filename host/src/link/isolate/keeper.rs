//! The host's side: code that the runtime calls like a library's, and that asks the child.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use plugyard_abi::{Buffer, Callback, Job, Port, SharedPort, Sink, Status, Writer};
use plugyard_api::internal::{MAX_PAYLOAD, Raw, check, decode};

use super::{Message, Operation, SUBCOMMAND, ask, listen, relay, unavailable};
use crate::Controller;
use crate::catalog::PluginFile;
use crate::config::Schema;
use crate::link::Child;
use crate::load::LoadError;
use crate::reload::Isolator;
use crate::runtime::{Code, Process};
use crate::sync::lock;

/// Which features get a process of their own, and on what terms.
pub(crate) struct Isolation {
    pub(crate) ids: BTreeSet<String>,
    /// How long a child may keep the host's main thread waiting before it is killed.
    pub(crate) patience: Duration,
    pub(crate) max_restarts: u32,
    pub(crate) copies: Option<PathBuf>,
    pub(crate) controller: Controller,
}

impl Isolator for Isolation {
    fn ids(&self) -> &BTreeSet<String> {
        &self.ids
    }

    fn max_restarts(&self) -> u32 {
        self.max_restarts
    }

    fn load(&self, file: &PluginFile) -> Result<Code, LoadError> {
        let keeper = self.spawn().map_err(|error| {
            LoadError::Refused(format!("its process cannot be started: {error}"))
        })?;
        let message = Message::Load {
            path: Raw(file.path.as_os_str().as_bytes()),
            manifest: file.manifest.clone().into(),
            copies: self.copies.clone(),
            log_level: log::max_level() as usize,
        };
        let mut reply = Buffer::default();
        let loaded = check(reply.fill(MAX_PAYLOAD, |reply| keeper.ask(&message, reply)), &reply);
        let schema = loaded.and_then(|()| Ok(decode::<Result<Schema, LoadError>>(&reply)?));
        let schema = schema
            .map_err(|error| LoadError::Refused(format!("it cannot be loaded: {error}")))??;
        let (setting_up, asked) = (keeper.clone(), keeper.clone());
        Ok(Code::in_process(
            keeper,
            schema,
            move |main, threads, input, reply| setting_up.set_up(main, threads, input, reply),
            move |query, reply| asked.ask(&Message::Query(Raw(query)), reply),
        ))
    }
}

impl Isolation {
    fn spawn(&self) -> io::Result<Rc<Keeper>> {
        let shared = Arc::new(Shared::default());
        let (serving, mourning, controller) =
            (shared.clone(), shared.clone(), self.controller.clone());
        let serve =
            move |stream| drop(listen(&stream, |message, reply| serving.respond(message, reply)));
        let (child, stream) = Child::spawn(SUBCOMMAND, self.patience, serve, move || {
            mourning.lock().jobs = None;
            controller.send(|host| host.supervisor.notice_deaths());
        })?;
        stream.set_read_timeout(Some(self.patience))?;
        stream.set_write_timeout(Some(self.patience))?;
        Ok(Rc::new(Keeper {
            stream,
            child,
            patience: self.patience,
            main: RefCell::default(),
            shared,
        }))
    }
}

struct Keeper {
    stream: UnixStream,
    child: Child,
    patience: Duration,
    /// The port of the latest instance.
    main: RefCell<Option<Rc<Port>>>,
    shared: Arc<Shared>,
}

/// What the threads that serve the child's threads need too.
struct Shared(Mutex<State>);

struct State {
    instance: u64,
    threads: Option<Arc<SharedPort>>,
    /// The tasks that wait for a job in the child. `None` once the child has ended.
    jobs: Option<HashMap<u64, Sender<(Status, Buffer)>>>,
}

impl Keeper {
    fn set_up(
        self: &Rc<Self>,
        main: Port,
        threads: SharedPort,
        input: &[u8],
        reply: &mut Sink<'_>,
    ) -> Status {
        self.main.replace(Some(Rc::new(main)));
        let instance = {
            let mut state = self.shared.lock();
            state.threads = Some(Arc::new(threads));
            state.instance += 1;
            state.instance
        };
        self.ask(&Message::Setup { instance, input: Raw(input) }, reply)
    }

    /// After any failure the two are out of step for good, so the child is ended.
    fn ask(self: &Rc<Self>, message: &Message<'_>, reply: &mut Sink<'_>) -> Status {
        // A child may hang in a loop that keeps talking. The time that the host takes is not its.
        let (began, own_time) = (Instant::now(), Cell::new(Duration::ZERO));
        let respond = |message: Message<'_>, reply: &mut Sink<'_>| {
            let asked = Instant::now();
            if asked - began - own_time.get() > self.patience {
                self.give_up();
            }
            let status = self.respond(message, reply);
            own_time.set(own_time.get() + asked.elapsed());
            status
        };
        if self.ending().is_none() {
            match ask(&self.stream, message, reply, respond) {
                Ok(status) => return status,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.give_up(),
                Err(error) => {
                    let is_malformed = error.kind() == io::ErrorKind::InvalidData;
                    let why = format!("sent a malformed message, and was killed: {error}");
                    self.child.kill(is_malformed.then_some(why));
                }
            }
        }
        unavailable(reply, &format!("its process {}", self.ending().unwrap_or_default()))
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
                perform(&port, operation, reply, |callback| Some(self.callback(callback)))
            }
            _ => unavailable(reply, STOPPED),
        }
    }

    fn callback(self: &Rc<Self>, callback: u64) -> Callback {
        let remote = Remote { keeper: self.clone(), callback };
        Callback::new(move |input, reply| remote.invoke(input, reply))
    }
}

impl Process for Keeper {
    fn id(&self) -> u32 {
        self.child.id()
    }

    fn ending(&self) -> Option<&str> {
        self.child.ending()
    }

    fn patience(&self) -> Duration {
        self.patience
    }

    fn give_up(&self) {
        self.child.kill(Some(format!("did not answer within {:?}, and was killed", self.patience)));
    }
}

impl Drop for Keeper {
    /// The child takes this as its cue to exit.
    fn drop(&mut self) {
        drop(self.stream.shutdown(Shutdown::Both));
    }
}

/// A callback in the child.
struct Remote {
    keeper: Rc<Keeper>,
    callback: u64,
}

impl Remote {
    fn invoke(&self, input: &[u8], reply: &mut Sink<'_>) -> Status {
        self.keeper.ask(&Message::Invoke { callback: self.callback, input: Raw(input) }, reply)
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        let forget = Message::Forget { callback: self.callback };
        let _ = Buffer::default().fill(MAX_PAYLOAD, |reply| self.keeper.ask(&forget, reply));
    }
}

const STOPPED: &str = "this instance has been stopped";

impl Default for Shared {
    fn default() -> Self {
        Self(Mutex::new(State { instance: 0, threads: None, jobs: Some(HashMap::new()) }))
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// A job that ends when its namesake in the child does.
    fn job(&self, job: u64) -> Job {
        let (finished, outcome) = bounded(1);
        self.lock().jobs.as_mut().map(|jobs| jobs.insert(job, finished));
        Job::new(move |reply| match outcome.recv() {
            Ok((status, bytes)) => relay(status, &bytes, reply),
            Err(_) => unavailable(reply, "its process has ended"),
        })
    }

    fn respond(&self, message: Message<'_>, reply: &mut Sink<'_>) -> Status {
        let mut state = self.lock();
        match (message, state.threads.clone()) {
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
