//! The child's side: loads one library, and gives it ports that lead to the host.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::{io, thread};

use log::LevelFilter;
use plugyard_abi::{Buffer, Callback, Endpoint, Job, Port, SharedPort, Sink, Status, Writer};
use plugyard_common::Error;
use plugyard_common::catalog::LoadError;
use plugyard_common::sync::lock;
use plugyard_loader::Loader;
use plugyard_loader::activity::{self, Label};
use plugyard_loader::platform::descriptors::{self, Descriptor};
use plugyard_loader::platform::ipc::Stream;
use plugyard_protocol::manifest::Manifest;
use plugyard_protocol::messages::{DescriptorRequest, Request};
use plugyard_protocol::{Encoder, MAX_PAYLOAD, Raw, answer, check, decode};
use plugyard_runtime::logging::{self, LogRecord};
use plugyard_runtime::{Code, answer_by_number, relay};

use super::messages::{Message, Operation, ask, listen, unavailable};
use crate::link::send;
use crate::supervisor::Parent;

/// Each connection that is kept for later costs the host a thread and a descriptor.
const MAX_IDLE: usize = 16;

thread_local! {
    /// Set on the main thread only. It is never dropped, and so neither are the plugin's callbacks.
    static PLUGIN: Cell<Option<&'static IsolatedPlugin>> = const { Cell::new(None) };
}

struct IsolatedPlugin {
    stream: Stream,
    pool: Arc<Pool>,
    loader: RefCell<Option<Loader>>,
    code: OnceCell<(Code, String)>,
    callbacks: RefCell<HashMap<u64, Rc<Callback>>>,
    last_number: Cell<u64>,
}

/// Connections for the other threads.
struct Pool {
    parent: Parent,
    idle: Mutex<Vec<Stream>>,
}

/// Serves the host at `address`, as its child, until it hangs up.
pub fn serve_isolated_plugin(address: &str) -> Result<(), Error> {
    let (parent, stream) = Parent::join(address)?;
    let pool = Arc::new(Pool { parent, idle: Mutex::default() });
    let (loader, code, callbacks, last_number) = Default::default();
    let plugin = &*Box::leak(Box::new(IsolatedPlugin {
        stream,
        pool,
        loader,
        code,
        callbacks,
        last_number,
    }));
    PLUGIN.set(Some(plugin));
    drop(listen(&plugin.stream, |message, reply| plugin.respond(message, reply)));
    // Dropping it removes the private copy. The library stays mapped until the process ends.
    if let Some(loader) = plugin.loader.take() {
        loader.flush_before_exit();
    }
    Ok(())
}

impl IsolatedPlugin {
    fn respond(&self, message: Message<'_>, reply: &mut Sink<'_>) -> Status {
        let Some((code, id)) = self.code.get() else {
            let Message::Load { path, manifest, copies, log_level } = message else {
                return unavailable(reply, "nothing is loaded");
            };
            let (pool, level) = (self.pool.clone(), LevelFilter::iter().nth(log_level));
            logging::set_logger();
            logging::set_output(level.unwrap_or(LevelFilter::Info).into(), move |record| {
                pool.log(record)
            });
            let loaded = self.load(
                &plugyard_loader::platform::files::path_from_bytes(path.0),
                &manifest,
                copies,
            );
            return answer(reply, |reply| {
                Ok(Encoder::new(reply).put(&loaded.map(|code| &*code.schema))?)
            });
        };
        let _activity = activity::enter(Label::new(id, "its isolated process"));
        match message {
            Message::Setup { instance, input } => {
                let port = || ToHost { instance, pool: self.pool.clone() };
                (code.setup)(Port::new(port()), SharedPort::new(port()), input.0, reply)
            }
            Message::Query(query) => (code.ask)(query.0, reply),
            Message::Invoke { callback, input } => {
                let callback = self.callbacks.borrow().get(&callback).cloned();
                callback.map_or(Status::NOT_FOUND, |callback| callback.call(input.0, reply))
            }
            Message::Forget { callback } => {
                let forgotten = self.callbacks.borrow_mut().remove(&callback);
                drop(forgotten);
                Status::OK
            }
            _ => unavailable(reply, "a child process does not accept that message"),
        }
    }

    fn load(
        &self,
        path: &Path,
        manifest: &Manifest,
        copies: Option<PathBuf>,
    ) -> Result<&Code, LoadError> {
        let file = plugyard_loader::read_plugin(path, false)
            .ok()
            .flatten()
            .filter(|file| file.manifest == *manifest);
        let _activity = activity::enter(Label::new(&manifest.id, "loading"));
        let code = Code::load(
            self.loader.borrow_mut().insert(Loader::new(copies)),
            &file.ok_or(LoadError::BeingWritten)?,
        )?;
        Ok(&self.code.get_or_init(|| (code, manifest.id.clone())).0)
    }

    fn number(&self) -> u64 {
        self.last_number.replace(self.last_number.get() + 1)
    }

    fn keep(&self, callback: Callback) -> u64 {
        let number = self.number();
        self.callbacks.borrow_mut().insert(number, Rc::new(callback));
        number
    }
}

impl Pool {
    fn with_connection<T>(&self, talk: impl FnOnce(&Stream) -> io::Result<T>) -> io::Result<T> {
        let stream = lock(&self.idle).pop();
        let stream = stream.map_or_else(|| self.parent.connect(), Ok)?;
        let outcome = talk(&stream)?;
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push(stream);
        }
        Ok(outcome)
    }

    /// If the host is gone, so is whoever reads its log.
    fn log(&self, record: &LogRecord) {
        drop(self.with_connection(|stream| {
            send(stream, &Message::Log(record.clone()))?;
            listen(stream, |_, _| Status::UNAVAILABLE)
        }));
    }

    /// Sends a `Message::Descriptor` with `given`, and returns the descriptor that comes back.
    fn exchange(
        &self,
        message: &Message<'_>,
        given: Option<Descriptor>,
    ) -> io::Result<Option<Descriptor>> {
        self.with_connection(|stream| {
            send(stream, message)?;
            descriptors::send(stream, given.as_ref())?;
            let taken = descriptors::receive(stream)?;
            let (status, reply) = listen(stream, |_, _| Status::UNAVAILABLE)?;
            check(status, &reply).map(|()| taken).map_err(io::Error::other)
        })
    }

    /// On the main thread this is the main connection, since the host is waiting on that one.
    fn ask(&self, message: &Message<'_>, reply: &mut Sink<'_>) -> Status {
        let mut on_any = || {
            self.with_connection(|stream| ask(stream, message, reply, |_, _| Status::UNAVAILABLE))
        };
        let asked = match PLUGIN.get() {
            Some(plugin) => {
                ask(&plugin.stream, message, reply, |message, reply| plugin.respond(message, reply))
            }
            None => on_any(),
        };
        asked.unwrap_or_else(|error| {
            unavailable(reply, &format!("the host cannot be reached: {error}"))
        })
    }
}

/// Both ports of one instance.
struct ToHost {
    instance: u64,
    pool: Arc<Pool>,
}

impl ToHost {
    fn ask(&self, operation: Operation<'_>, reply: &mut Sink<'_>) -> Status {
        self.pool.ask(&Message::Use { instance: self.instance, operation }, reply)
    }
}

fn keep(callback: Option<Callback>) -> Option<u64> {
    Some(PLUGIN.get()?.keep(callback?))
}

impl Endpoint for ToHost {
    fn dispatch(
        &self,
        item: u32,
        arguments: Writer<'_>,
        done: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Status {
        let mut written = Buffer::default();
        match written.fill(MAX_PAYLOAD, |sink| arguments.write(sink)) {
            Status::OK => self.ask(
                Operation::Dispatch { item, arguments: Raw(&written), done: keep(done) },
                reply,
            ),
            failed => relay(failed, &written, reply),
        }
    }

    fn call(&self, item: u32, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        self.ask(Operation::Call { item, arguments: Raw(arguments) }, reply)
    }

    fn request(&self, message: &[u8], callback: Option<Callback>, reply: &mut Sink<'_>) -> Status {
        match decode(message) {
            // The number of a descriptor means nothing in another process.
            Ok(Request::Descriptor(request)) if !matches!(request, DescriptorRequest::Names) => {
                let message = Message::Descriptor { instance: self.instance, request };
                answer(reply, |reply| {
                    answer_by_number(request, reply, |given| self.pool.exchange(&message, given))
                })
            }
            _ => self
                .ask(Operation::Request { message: Raw(message), callback: keep(callback) }, reply),
        }
    }

    /// The host's task only waits. The work is done by a thread here.
    fn spawn(&self, job: Job, reply: &mut Sink<'_>) -> Status {
        let Some(number) = PLUGIN.get().map(IsolatedPlugin::number) else {
            return Status::UNAVAILABLE;
        };
        let status = self.ask(Operation::Spawn { job: number }, reply);
        if status == Status::OK {
            let (pool, label) = (self.pool.clone(), activity::current());
            // The host already waits for it, so with no thread the only way out is a restart.
            let spawned = thread::Builder::new().spawn(move || {
                activity::set(label);
                let mut output = Buffer::default();
                let Status(status) = output.fill(MAX_PAYLOAD, |output| job.run(output));
                let finished = Message::Finished { job: number, status, reply: Raw(&output) };
                let _ = Buffer::default().fill(MAX_PAYLOAD, |reply| pool.ask(&finished, reply));
            });
            if let Err(error) = spawned {
                log::error!(target: "plugyard", "a thread cannot be started: {error}");
                std::process::abort();
            }
        }
        status
    }
}
