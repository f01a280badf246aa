//! The one way into a plugin's code, and immediate calls between features.

use std::fmt::Display;

use std::rc::Weak;

use plugyard_abi::{Buffer, Sink, Status};
use plugyard_api::{Error, ErrorKind};
use plugyard_protocol::{Encoder, MAX_PAYLOAD, answer, check};

use super::Process;
use super::inbox::NO_TASK;
use super::stack::MAX_NESTING;
use super::table::{Function, ItemId, Row};
use super::{Reply, Runtime, diagnostics};
use crate::load::activity::Label;
use crate::text::error;

impl Runtime {
    /// Runs `code`, which is a plugin's.
    #[inline(always)]
    pub(crate) fn enter<T>(&self, label: &'static Label, code: impl FnOnce() -> T) -> T {
        let frame = self.stack.push();
        frame.enter(label);
        code()
    }

    /// Calls the row's function. After a failure, `reply` holds its message.
    #[inline(always)]
    pub(super) fn invoke(
        &self,
        row: &Row,
        input: &[u8],
        reply: &mut Sink<'_>,
    ) -> Result<(), Error> {
        let Some(Function { callback, label, .. }) = &row.entry.function else { return Ok(()) };
        if self.stack.is_full() {
            return Err(self.too_deep(label));
        }
        match self.enter(label, || callback.call(input, reply)) {
            Status::OK => Ok(()),
            status => self.failed(row, status, reply.written()),
        }
    }

    /// As `invoke`, for a reply that stays with the host.
    pub(super) fn invoke_for(
        &self,
        row: &Row,
        input: &[u8],
        limit: usize,
    ) -> Result<Buffer, Error> {
        let mut reply = Buffer::default();
        reply.fill(limit, |reply| self.invoke(row, input, reply))?;
        Ok(reply)
    }

    /// As `invoke`, where only the log can be told of a failure.
    pub(super) fn notify(&self, row: &Row, input: &[u8]) {
        if let Err(error) = self.invoke_for(row, input, MAX_PAYLOAD) {
            self.report(row, &error);
        }
    }

    #[cold]
    pub(super) fn report(&self, row: &Row, error: &Error) {
        // A library's panic hook has already logged it, with the backtrace.
        let in_library =
            row.entry.function.as_ref().is_some_and(|function| function.is_in_library());
        if !(in_library && error.direct_kind() == ErrorKind::Panicked) {
            log::error!(target: row.owner.id(), "{error}");
        }
        self.board.update(row.owner.id(), |feature| feature.last_error = Some(error.to_string()));
    }

    /// A feature calls a method or a handler.
    #[inline(always)]
    pub(super) fn call(&self, item: ItemId, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        let row = self.table.borrow().get(item).and_then(|item| item.callee.clone());
        match row {
            Some(row) => answer(
                reply,
                #[inline(always)]
                |reply| self.invoke(&row, arguments, reply),
            ),
            None => self.call_absent(item, arguments, reply),
        }
    }

    /// Gives `caller` the outcome of a call of `item`. If that was only that an isolated plugin is
    /// slow, the caller, which is not on the main thread, waits on for the real one.
    pub(super) fn conclude(
        &self,
        item: Option<ItemId>,
        status: Status,
        output: &[u8],
        caller: Reply,
    ) {
        let slow = || {
            let row = self.table.borrow().get(item?)?.callee.clone()?;
            Some((row.owner.process.as_ref()?.upgrade()?, row.entry.function.as_ref()?.label))
        };
        let slow = (status == Status::TIMED_OUT).then(slow).flatten();
        let Some((process, label)) = slow.filter(|(process, _)| process.owes_answer()) else {
            return caller(status, output);
        };
        let with_place: Reply = Box::new(move |status, output| match status {
            Status::OK => caller(status, output),
            _ => caller(status, failed_in(label, String::from_utf8_lossy(output)).as_bytes()),
        });
        let notice = self.inbox.finish_notice(NO_TASK);
        process.answer_later(with_place, Box::new(move || drop(notice.clone())));
    }

    /// Serves those of the isolated features that the host has stopped waiting for.
    pub(crate) fn resume_processes(&self, is_meant: fn(&dyn Process) -> bool) {
        let instances: Vec<_> = self.instances.borrow().values().cloned().collect();
        for instance in instances {
            let process = instance.process.as_ref().and_then(Weak::upgrade);
            if let Some(process) = process.filter(|process| is_meant(&**process)) {
                self.enter(instance.label("a slow handler"), || process.resume());
            }
        }
        self.settle_slots();
    }

    #[cold]
    fn call_absent(&self, item: ItemId, arguments: &[u8], reply: &mut Sink<'_>) -> Status {
        self.call_elsewhere(item, arguments, reply)
            .unwrap_or_else(|| answer(reply, |_| Err(self.unanswered(item))))
    }

    fn unanswered(&self, item: ItemId) -> Error {
        let table = self.table.borrow();
        let Some((key, scope)) =
            table.get(item).and_then(|item| Some((&item.key, item.key.scope.as_ref()?)))
        else {
            return error!(
                NotFound,
                "this handler was not made here: a `Handler` works only in its own environment"
            );
        };
        match self.instance(scope) {
            Some(instance) => error!(NotFound, "{} does not have {key}", instance.file),
            None => error!(Unavailable, "{key} cannot be called: {scope} is not running"),
        }
    }

    #[cold]
    pub(super) fn failed(&self, row: &Row, status: Status, reply: &[u8]) -> Result<(), Error> {
        let Some(Function { label, .. }) = row.entry.function else { return Ok(()) };
        let feature = label.feature;
        check(status, reply).map_err(|error| match error.direct_kind() {
            ErrorKind::Busy => error!(
                Busy,
                "{feature} is busy, so this call cannot reach it: {}\n\
                 help: dispatch an event instead, or have {feature} wrap its own call in `cx.lend(self, ..)`",
                self.chain_to(label),
            ),
            _ => self.failure(row.owner.id(), &error, failed_in(label, &error)),
        })
    }

    /// An error of the feature `id`. Its panics are counted, whoever gets the error.
    pub(super) fn failure(&self, id: &str, error: &Error, mut message: String) -> Error {
        message += diagnostics::advice_on(&message);
        if error.direct_kind() == ErrorKind::Panicked {
            self.board.update(id, |feature| {
                feature.panics += 1;
                feature.last_error = Some(message.clone());
            });
        }
        error.with_message(message)
    }

    #[cold]
    fn too_deep(&self, label: &'static Label) -> Error {
        error!(Busy, "calls nest more than {MAX_NESTING} deep: {}", self.chain_to(label))
    }

    fn chain_to(&self, label: &'static Label) -> String {
        let stack = Vec::from_iter(self.stack.labels());
        let shown = stack.iter().skip(stack.len().saturating_sub(8)).chain([&label]);
        shown.map(ToString::to_string).collect::<Vec<_>>().join(" -> ")
    }
}

fn failed_in(Label { feature, action }: &Label, error: impl Display) -> String {
    format!("{feature} failed in {action}: {error}")
}

/// Passes an outcome on, unless it is too large for the sink.
pub(crate) fn relay(status: Status, bytes: &[u8], reply: &mut Sink<'_>) -> Status {
    match answer(reply, |reply| Ok(Encoder::new(reply).put_encoded(bytes)?)) {
        Status::OK => status,
        too_large => too_large,
    }
}
