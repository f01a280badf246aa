//! Fires the features' hooks, and the phases of boot.

use std::rc::Rc;

use plugyard_abi::Buffer;
use plugyard_common::Error;
use plugyard_protocol::messages::{Mode, Outcome};
use plugyard_protocol::{MAX_PAYLOAD, decode, encode};

use crate::blocking::{Blocking, Followed};
use crate::call::HookHandler;
use crate::chain::Chain;
use crate::instance::Instance;
use crate::invoker::Invoker;
use crate::item::{ItemId, Key, Kind};
use crate::registry::Registry;
use crate::table::{Role, Row};
use crate::tasks::{Purpose, Tasks};
use crate::trace::Trace;
use crate::version::Version;

/// A handler that has been called.
enum Started {
    Ready(Buffer),
    Task(u64),
    Future(Followed),
    /// It has work in progress that nobody waits for.
    Detached,
}

pub(crate) struct Hooks {
    pub(crate) registry: Rc<Registry>,
    pub(crate) invoker: Invoker,
    pub(crate) tasks: Rc<Tasks>,
    pub(crate) blocking: Rc<Blocking>,
    pub(crate) trace: Rc<Trace>,
}

impl Hooks {
    /// A feature fires one of its own hooks.
    pub(crate) fn fire(
        &self,
        hook: ItemId,
        mode: Mode,
        argument: &[u8],
    ) -> Result<Vec<Buffer>, Error> {
        let (name, handlers) = {
            let item = &self.registry.table.borrow()[hook];
            (item.key.name.clone(), item.rows(Role::Answers).clone())
        };
        let mut first_error = None;
        let results = self.run_handlers(&name, &handlers, mode, argument, &mut |_, error| {
            first_error.get_or_insert(error);
            false
        });
        first_error.map_or(Ok(results), Err)
    }

    /// Fires a phase for the features that are starting. `on_error` deals with one that fails.
    pub(crate) fn fire_phase(
        &self,
        name: &str,
        mode: Mode,
        on_error: &mut dyn FnMut(&Rc<Instance>, Error),
    ) {
        let handlers: Vec<_> = {
            let table = self.registry.table.borrow();
            let item = table.find(&Key::new(Kind::Hook, None, name)).map(|id| &table[id]);
            let rows = item.iter().flat_map(|item| item.rows(Role::Answers).iter());
            rows.filter(|row| row.owner.is_starting()).cloned().collect()
        };
        self.run_handlers(
            name,
            &handlers,
            mode,
            &encode(&()).unwrap_or_default(),
            &mut |row, error| {
                on_error(&row.owner, error);
                true
            },
        );
    }

    /// `on_error` says whether later handlers are still called. Tasks and futures are waited for either way.
    fn run_handlers(
        &self,
        name: &str,
        handlers: &[Rc<Row>],
        mode: Mode,
        argument: &[u8],
        on_error: &mut dyn FnMut(&Row, Error) -> bool,
    ) -> Vec<Buffer> {
        let firing =
            self.trace.begin(|| format!("{name} ({})", format!("{mode:?}").to_lowercase()), None);
        let mut results = Vec::from_iter((mode == Mode::Waterfall).then(|| Buffer::from(argument)));
        let (mut pending, chain) = (Vec::new(), Chain::for_call(None));
        for row in handlers.iter().filter(|row| row.is_live.get()) {
            let action = self.trace.begin(|| row.owner.id().to_owned(), Some(row.entry.priority));
            let input = if mode == Mode::Waterfall { &results[0] } else { argument };
            let started = self.start_handler(row, input, mode, chain);
            self.trace.leave();
            let finished = match started {
                Ok(started) if mode == Mode::Parallel => {
                    pending.push((row, action, started));
                    continue;
                }
                started => started.and_then(|started| self.finish_handler(started)),
            };
            self.trace.end(action, finished.is_ok());
            match finished {
                Ok(Some(result)) if mode == Mode::Waterfall => {
                    results[0] = match version_if_mixed(row) {
                        Some(version) => {
                            version.types.result().keep_unknown(&results[0], &result)[..].into()
                        }
                        None => result,
                    };
                }
                Ok(result) => results.extend(result),
                Err(error) => {
                    if !on_error(row, error) {
                        break;
                    }
                }
            }
        }
        for (row, action, started) in pending {
            let finished = self.finish_handler(started);
            self.trace.end(action, finished.is_ok());
            match finished {
                Ok(result) => results.extend(result),
                Err(error) => drop(on_error(row, error)),
            }
        }
        self.trace.leave();
        self.trace.end(firing, true);
        results
    }

    fn start_handler(
        &self,
        row: &Row,
        input: &[u8],
        mode: Mode,
        chain: Chain,
    ) -> Result<Started, Error> {
        Ok(match decode(&self.invoker.invoke_for(row, input, MAX_PAYLOAD)?)? {
            Outcome::Ready(result) => Started::Ready(result.0.into()),
            Outcome::Task(_) | Outcome::Future(_) if mode == Mode::Sync => Started::Detached,
            Outcome::Task(task) => {
                self.tasks.assign(task, Purpose::Awaited);
                Started::Task(task)
            }
            Outcome::Future(future) => Started::Future(self.blocking.follow(row, future, chain)?),
        })
    }

    fn finish_handler(&self, started: Started) -> Result<Option<Buffer>, Error> {
        match started {
            Started::Ready(result) => Ok(Some(result)),
            Started::Task(task) => self.tasks.wait_for(task).map(Some),
            Started::Future(followed) => self.blocking.result_of(followed).map(Some),
            Started::Detached => Ok(None),
        }
    }
}

/// The types of a handler, if the value that it passes on may hold something that it does not know.
pub(crate) fn version_if_mixed(handler: &Row) -> Option<&Rc<Version>> {
    handler.entry.version.as_ref().filter(|_| handler.owner.link.has_met_other_types())
}

pub(crate) fn has_async_handler(registry: &Registry, name: &str) -> bool {
    let table = registry.table.borrow();
    let hook = table.find(&Key::new(Kind::Hook, None, name));
    hook.is_some_and(|hook| table[hook].rows(Role::Answers).iter().any(|row| row.is_async()))
}

/// The handlers that an awaited firing is to call, in order.
pub(crate) fn handlers_of(registry: &Registry, hook: ItemId) -> Vec<HookHandler> {
    let mut handlers = Vec::<HookHandler>::new();
    for row in registry.table.borrow()[hook].rows(Role::Answers).iter() {
        let owner = row.owner.link.instance;
        let ordinal =
            handlers.iter().rfind(|own| own.owner == owner).map_or(0, |own| own.ordinal + 1);
        handlers.push(HookHandler { hook, owner, row: row.id, ordinal });
    }
    handlers
}

/// The handler's row. If its feature has been reloaded, that is the row in the same position.
pub(crate) fn find_handler(registry: &Registry, handler: HookHandler) -> Option<Rc<Row>> {
    let table = registry.table.borrow();
    let rows = table[handler.hook].rows(Role::Answers).iter();
    let mut own = rows.filter(|row| row.owner.id() == handler.owner.feature);
    match registry.live(handler.owner) {
        Some(_) => own.find(|row| row.id == handler.row).cloned(),
        None => own.nth(handler.ordinal as usize).cloned(),
    }
}
