//! The one way into a plugin's code.

use std::sync::Arc;

use plugyard_abi::lane::MAX_NESTING;
use plugyard_abi::{Buffer, Sink, Status};
use plugyard_common::{Error, ErrorKind, error};
use plugyard_loader::activity::Label;
use plugyard_protocol::{MAX_PAYLOAD, check};

use crate::diagnostics;
use crate::instance::Instance;
use crate::stack::Stack;
use crate::status::SharedStatus;
use crate::table::{Function, Row};

#[derive(Clone)]
pub(crate) struct Invoker {
    pub(crate) stack: Arc<Stack>,
    pub(crate) status: Arc<SharedStatus>,
}

impl Invoker {
    /// Runs `code`, which is a plugin's.
    #[inline(always)]
    pub(crate) fn enter<T>(&self, label: &'static Label, code: impl FnOnce() -> T) -> T {
        let frame = self.stack.push();
        frame.enter(label);
        code()
    }

    /// Calls the row's function. After a failure, `reply` holds its message.
    #[inline(always)]
    pub(crate) fn invoke(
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
    pub(crate) fn invoke_for(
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
    pub(crate) fn notify(&self, row: &Row, input: &[u8]) {
        if let Err(error) = self.invoke_for(row, input, MAX_PAYLOAD) {
            self.report(&row.owner, &error, row.is_in_library());
        }
    }

    /// As `notify`, for a function that calls no other, and so cannot nest for ever.
    pub(crate) fn notify_at_any_depth(&self, row: &Row, input: &[u8]) {
        let Some(Function { callback, label, .. }) = &row.entry.function else { return };
        let mut reply = Buffer::default();
        let status =
            reply.fill(MAX_PAYLOAD, |reply| self.enter(label, || callback.call(input, reply)));
        if let Err(error) = self.failed(row, status, &reply) {
            self.report(&row.owner, &error, row.is_in_library());
        }
    }

    #[cold]
    pub(crate) fn report(&self, owner: &Instance, error: &Error, is_in_library: bool) {
        // A library's panic hook has already logged it, with the backtrace.
        if !(is_in_library && error.direct_kind() == ErrorKind::Panicked) {
            log::error!(target: owner.id(), "{error}");
        }
        self.status.record_problem(owner.id(), error.into());
    }

    #[cold]
    pub(crate) fn failed(&self, row: &Row, status: Status, reply: &[u8]) -> Result<(), Error> {
        let Some(Function { label, .. }) = row.entry.function else { return Ok(()) };
        let feature = label.feature;
        check(status, reply).map_err(|error| match error.direct_kind() {
            ErrorKind::Busy => error!(
                Busy,
                "{feature} is busy, so this call cannot reach it: {}\n\
                 help: dispatch an event instead, or have {feature} wrap its own call in `cx.lend(self, ..)`",
                self.chain_to(label),
            ),
            _ => self.failure(row.owner.id(), failed_in(label, &error)),
        })
    }

    /// An error of the feature `id`. Its panics are counted, whoever gets the error.
    pub(crate) fn failure(&self, id: &str, error: Error) -> Error {
        let message = error.to_string();
        let error =
            error.with_message(format_args!("{message}{}", diagnostics::advice_on(&message)));
        if error.direct_kind() == ErrorKind::Panicked {
            self.status.record_panic(id, (&error).into());
        }
        error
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

pub(crate) fn failed_in(Label { feature, action }: &Label, error: &Error) -> Error {
    error.failed_in(feature, action)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::Table;
    use crate::testing::{calling, inbox, instance, invoker};

    #[test]
    fn calls_that_nest_for_ever_get_an_error_that_shows_the_chain() {
        let (invoker, a, row) = (
            invoker(),
            instance("a", 0, &inbox()),
            std::rc::Rc::new(std::cell::OnceCell::<std::rc::Rc<Row>>::new()),
        );
        let (again, own) = (invoker.clone(), row.clone());
        let entry =
            calling(&a, move |_| again.invoke_for(own.get().unwrap(), &[], MAX_PAYLOAD).map(drop));
        let row = row.get_or_init(|| Table::default().insert(&a, None, entry));
        let error = invoker.invoke_for(row, &[], MAX_PAYLOAD).unwrap_err();
        assert!(error.kind() == ErrorKind::Busy && invoker.stack.is_empty());
    }
}
