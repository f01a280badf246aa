//! One awaited firing of a hook: which handlers to call next, and what comes of their results.

use std::ops::Range;
use std::rc::Rc;

use plugyard_common::Error;
use plugyard_protocol::messages::Mode;

use crate::call::{CallId, HookHandler};
use crate::version::Version;

pub(crate) struct Firing {
    mode: Mode,
    pub(crate) handlers: Vec<HookHandler>,
    /// What the next handler is given.
    pub(crate) argument: Vec<u8>,
    /// The types of the latest handler, if it may not know all of that.
    pub(crate) reader: Option<Rc<Version>>,
    /// One for each handler that has been called. `None` until it has answered.
    results: Vec<Option<Result<Vec<u8>, Error>>>,
    /// The calls of those handlers.
    pub(crate) calls: Vec<CallId>,
}

/// What a firing does next.
#[derive(Debug, PartialEq)]
pub(crate) enum Next {
    /// It calls the handlers at these positions, if any, and waits.
    Call(Range<usize>),
    Finish(Result<Vec<u8>, Error>),
}

impl Firing {
    pub(crate) fn new(mode: Mode, handlers: Vec<HookHandler>, argument: Vec<u8>) -> Self {
        Self { mode, handlers, argument, reader: None, results: Vec::new(), calls: Vec::new() }
    }

    /// A handler that is gone gives an empty result.
    pub(crate) fn on_result(&mut self, position: usize, result: Result<Vec<u8>, Error>) {
        self.results[position] = Some(match result {
            Ok(value) if self.mode == Mode::Waterfall && !value.is_empty() => {
                self.argument = match self.reader.take() {
                    Some(reader) => reader.types.result().keep_unknown(&self.argument, &value),
                    None => value,
                };
                Ok(Vec::new())
            }
            other => other,
        });
    }

    pub(crate) fn next(&mut self) -> Next {
        let called = self.results.len();
        if self.results.iter().any(Option::is_none) {
            return Next::Call(called..called);
        }
        let has_failed = self.results.iter().flatten().any(Result::is_err);
        if called < self.handlers.len() && !has_failed {
            let end = if self.mode == Mode::Parallel { self.handlers.len() } else { called + 1 };
            self.results.resize_with(end, || None);
            return Next::Call(called..end);
        }
        let results: Result<Vec<_>, _> = self.results.drain(..).flatten().collect();
        Next::Finish(results.map(|results| match self.mode {
            Mode::Waterfall => std::mem::take(&mut self.argument),
            _ => results.concat(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use plugyard_common::error;

    use super::*;
    use crate::call::InstanceId;

    /// Answers the last call first. Returns the calls that were made together, and the result.
    fn fire(
        mode: Mode,
        answers: [Result<&[u8], Error>; 3],
    ) -> (Vec<usize>, Result<Vec<u8>, Error>) {
        let owner = InstanceId { feature: "a", serial: 1 };
        let handlers = vec![HookHandler { hook: 0, owner, row: 0, ordinal: 0 }; 3];
        let (mut firing, mut open, mut batches) =
            (Firing::new(mode, handlers, vec![0]), vec![], vec![]);
        loop {
            match firing.next() {
                Next::Finish(result) => return (batches, result),
                Next::Call(positions) => {
                    batches.extend((!positions.is_empty()).then_some(positions.len()));
                    open.extend(positions);
                }
            }
            let position = open.pop().unwrap();
            firing.on_result(position, answers[position].clone().map(Vec::from));
        }
    }

    #[test]
    fn each_mode_gives_its_results_in_the_order_of_the_handlers_and_passes_over_one_that_is_gone() {
        let answers = || [Ok(&[1][..]), Ok(&[2]), Ok(&[])];
        assert_eq!(fire(Mode::Serie, answers()), (vec![1, 1, 1], Ok(vec![1, 2])));
        assert_eq!(fire(Mode::Parallel, answers()), (vec![3], Ok(vec![1, 2])));
        assert_eq!(fire(Mode::Waterfall, answers()), (vec![1, 1, 1], Ok(vec![2])));
    }

    #[test]
    fn the_first_handler_to_fail_gives_the_error() {
        let [first, second] = ["first", "second"].map(|name| error!(Failed, "{name}"));
        let answers = || [Ok(&[1][..]), Err(first.clone()), Err(second.clone())];
        assert_eq!(fire(Mode::Serie, answers()), (vec![1, 1], Err(first.clone())));
        assert_eq!(fire(Mode::Parallel, answers()), (vec![3], Err(first.clone())));
    }
}
