//! Fires hooks, of which the phases of boot are the host's own.

use std::rc::Rc;

use plugyard_abi::Buffer;
use plugyard_api::Error;
use plugyard_protocol::messages::{Mode, Outcome};
use plugyard_protocol::{MAX_PAYLOAD, decode, encode};

use super::Runtime;
use super::instance::Instance;
use super::table::{ItemId, Key, Kind, Role, Row};
use super::tasks::Purpose;
use crate::catalog::Tier;
use crate::text::error;

/// Between the setup of services and the setup of features.
pub(super) const EARLY_PHASES: [(&str, Mode); 2] =
    [("START", Mode::Serie), (SETTINGS, Mode::Serie)];

pub(super) const SETTINGS: &str = "SETTINGS";

/// After the setup of features.
pub(super) const LATE_PHASES: [(&str, Mode); 9] = [
    ("INIT_SERVICES", Mode::Parallel),
    ("INIT_SERVICE", Mode::Serie),
    ("INIT_FEATURES", Mode::Parallel),
    ("INIT_FEATURE", Mode::Serie),
    ("START_SERVICES", Mode::Parallel),
    ("START_SERVICE", Mode::Serie),
    ("START_FEATURES", Mode::Parallel),
    ("START_FEATURE", Mode::Serie),
    ("FINISH", Mode::Serie),
];

pub(super) fn is_phase(name: &str) -> bool {
    EARLY_PHASES.iter().chain(&LATE_PHASES).any(|(phase, _)| *phase == name)
}

pub(super) fn check_declaration(name: &str) -> Result<(), Error> {
    if is_phase(name) {
        return Err(error!(
            Failed,
            "the hook `{name}` is a phase of boot, which the host declares"
        ));
    }
    Ok(())
}

pub(super) fn check_handler(owner: &Instance, name: &str) -> Result<(), Error> {
    if owner.file.manifest.tier == Tier::Feature
        && EARLY_PHASES.iter().any(|(phase, _)| *phase == name)
    {
        let id = owner.id();
        return Err(error!(
            Failed,
            "{id} is a feature and handles `{name}`, which is over before features are set up\n\
             help: handle `INIT_FEATURE`, or make {id} a service with `tier = service`"
        ));
    }
    Ok(())
}

/// A handler that has been called.
enum Started {
    Ready(Buffer),
    Task(u64),
}

impl Runtime {
    /// A feature fires one of its own hooks.
    pub(super) fn fire(
        &self,
        hook: ItemId,
        mode: Mode,
        argument: &[u8],
    ) -> Result<Vec<Buffer>, Error> {
        let (name, handlers) = {
            let item = &self.table.borrow()[hook];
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
    pub(super) fn fire_phase(
        &self,
        name: &str,
        mode: Mode,
        on_error: &mut dyn FnMut(&Rc<Instance>, Error),
    ) {
        let handlers: Vec<_> = {
            let table = self.table.borrow();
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

    /// `on_error` says whether later handlers are still called. Tasks are waited for either way.
    fn run_handlers(
        &self,
        name: &str,
        handlers: &[Rc<Row>],
        mode: Mode,
        argument: &[u8],
        on_error: &mut dyn FnMut(&Row, Error) -> bool,
    ) -> Vec<Buffer> {
        let firing =
            self.trace_begin(|| format!("{name} ({})", format!("{mode:?}").to_lowercase()), None);
        let mut results = Vec::from_iter((mode == Mode::Waterfall).then(|| Buffer::from(argument)));
        let mut pending = Vec::new();
        for row in handlers.iter().filter(|row| row.is_live.get()) {
            let action = self.trace_begin(|| row.owner.id().to_owned(), Some(row.entry.priority));
            let input = if mode == Mode::Waterfall { &results[0] } else { argument };
            let started = self.start_handler(row, input, mode);
            self.trace_leave();
            let finished = match started {
                Ok(Started::Task(_)) if mode == Mode::Sync => Ok(None),
                Ok(started) if mode == Mode::Parallel => {
                    pending.push((row, action, started));
                    continue;
                }
                started => started.and_then(|started| self.finish_handler(started)).map(Some),
            };
            self.trace_end(action, finished.is_ok());
            match finished {
                Ok(Some(result)) if mode == Mode::Waterfall => results[0] = result,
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
            self.trace_end(action, finished.is_ok());
            match finished {
                Ok(result) => results.push(result),
                Err(error) => drop(on_error(row, error)),
            }
        }
        self.trace_leave();
        self.trace_end(firing, true);
        results
    }

    fn start_handler(&self, row: &Row, input: &[u8], mode: Mode) -> Result<Started, Error> {
        Ok(match decode(&self.invoke_for(row, input, MAX_PAYLOAD)?)? {
            Outcome::Ready(result) => Started::Ready(result.0.into()),
            Outcome::Task(task) => {
                self.assign(
                    task,
                    if mode == Mode::Sync { Purpose::Errand } else { Purpose::Awaited },
                );
                Started::Task(task)
            }
        })
    }

    fn finish_handler(&self, started: Started) -> Result<Buffer, Error> {
        match started {
            Started::Ready(result) => Ok(result),
            Started::Task(task) => self.await_task(task),
        }
    }
}
