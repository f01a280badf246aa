//! The host's end of a child's main connection, which never keeps the main thread for long.
//!
//! A child that is slow to answer is left *behind*: the host goes on, takes the answer when it comes,
//! and keeps the child's events in order meanwhile. One that stays behind for too long is killed.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use plugyard_abi::{Buffer, Sink, Status};
use plugyard_common::process::Exit;
use plugyard_loader::platform::ipc::{self, Stream};
use plugyard_protocol::{MAX_STATE, Raw, decode, split_failure};
use plugyard_runtime::{Controller, LoopNotifier, MAX_BACKLOG, MAX_BACKLOG_BYTES, Reply, relay};

use super::messages::{Message, unavailable};
use crate::link::{frame, receive, send};
use crate::supervisor::Child;

/// How long a child that is behind is served at a time.
const SLICE: Duration = Duration::from_millis(2);

/// How long the host waits for a child.
#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// For an event or a call, before it goes on without the answer.
    pub(crate) call: Duration,
    /// For what it cannot go on without, such as a setup, before it kills the child.
    pub(crate) lifecycle: Duration,
    /// For anything, before it kills the child.
    pub(crate) longest: Duration,
}

impl Timeouts {
    /// The timeouts that follow from `isolate-timeout` and `watchdog`.
    pub fn new(call: Option<Duration>, watchdog: Duration) -> Self {
        let lifecycle = watchdog.max(Duration::from_millis(1));
        let longest = lifecycle.saturating_mul(2);
        Self { call: call.unwrap_or(Duration::from_secs(1)).min(longest), lifecycle, longest }
    }
}

/// What the sender of a message needs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    /// The answer, within this time.
    Answer(Duration),
    /// The answer or an error.
    Result,
    /// Only that it is delivered, in order.
    Delivery,
    /// That it is delivered, unless the same is waiting already.
    Tick,
    /// That it is delivered. It is sent in the middle of other work, which the child must not call into.
    Cleanup,
}

/// Why the host and the child are out of step.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("the child {0}")]
    Kill(Exit),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Answers what the child asks in the meantime.
pub(crate) type Respond<'a> = &'a dyn Fn(Message<'_>, &mut Sink<'_>) -> Status;

pub(crate) struct ChildChannel {
    id: String,
    stream: Stream,
    pub(crate) child: Child,
    pub(crate) timeouts: Timeouts,
    controller: Controller,
    /// Whether the host is answering the child, which then listens whether or not it is behind.
    is_responding: Cell<bool>,
    lag: RefCell<Option<Lag>>,
    /// Whether a thread is waiting for the child to speak.
    has_waiter: Arc<AtomicBool>,
    /// Wakes the main thread even while it waits for a task, when it does not read the controllers' mailbox.
    pub(crate) notifier: LoopNotifier,
}

/// The message that the child is still working on, and those that wait for it.
struct Lag {
    since: Instant,
    /// Whether it is the latest call, whose caller may still ask for the answer.
    is_unclaimed: bool,
    caller: Option<Reply>,
    frames: VecDeque<Buffer>,
    bytes: usize,
}

impl ChildChannel {
    pub(crate) fn new(
        id: &str,
        (child, stream): (Child, Stream),
        timeouts: Timeouts,
        (controller, notifier): (Controller, LoopNotifier),
    ) -> io::Result<Self> {
        stream.set_read_timeout(Some(timeouts.lifecycle))?;
        stream.set_write_timeout(Some(timeouts.lifecycle))?;
        let (id, is_responding, lag) = (id.to_owned(), Cell::new(false), RefCell::new(None));
        let has_waiter = Arc::default();
        Ok(Self {
            id,
            stream,
            child,
            timeouts,
            controller,
            is_responding,
            lag,
            has_waiter,
            notifier,
        })
    }

    pub(crate) fn ask(
        &self,
        message: &Message<'_>,
        need: Need,
        respond: Respond<'_>,
        reply: &mut Sink<'_>,
    ) -> Status {
        let asked =
            self.child.exit().is_none().then(|| self.try_to_ask(message, need, respond, reply));
        match asked {
            Some(Ok(status)) => return status,
            Some(Err(error)) => self.end_for(error),
            None => {}
        }
        unavailable(reply, &self.ending())
    }

    fn try_to_ask(
        &self,
        message: &Message<'_>,
        need: Need,
        respond: Respond<'_>,
        reply: &mut Sink<'_>,
    ) -> Result<Status, Fault> {
        let is_nested = self.is_responding.get();
        if !is_nested && self.lag.borrow().is_some() {
            let timeout = if let Need::Answer(timeout) = need { timeout } else { Duration::ZERO };
            if need == Need::Cleanup || !self.catch_up(timeout, respond)? {
                return self.hold_back(message, need, reply);
            }
        }
        send(&self.stream, message)?;
        let (since, timeout) = match need {
            Need::Answer(timeout) => (Instant::now(), timeout),
            _ if is_nested => (Instant::now(), self.timeouts.lifecycle),
            _ => (Instant::now(), self.timeouts.call),
        };
        match self.wait(timeout, respond)? {
            Some((status, bytes)) => Ok(relay(status, &bytes, reply)),
            None if is_nested || matches!(need, Need::Answer(_)) => {
                Err(Fault::Kill(Exit::NoAnswer(timeout)))
            }
            None => {
                log::warn!(target: "plugyard", "{} has not answered within {timeout:?}, so the host goes on without it", self.id);
                let (is_unclaimed, frames) = (need == Need::Result, VecDeque::new());
                self.lag.replace(Some(Lag { since, is_unclaimed, caller: None, frames, bytes: 0 }));
                self.wake_when_it_speaks()?;
                Ok(if is_unclaimed { self.timed_out(reply) } else { Status::OK })
            }
        }
    }

    /// Deals with a message for a child that is behind.
    fn hold_back(
        &self,
        message: &Message<'_>,
        need: Need,
        reply: &mut Sink<'_>,
    ) -> Result<Status, Fault> {
        let mut lag = self.lag.borrow_mut();
        let Some(lag) = lag.as_mut() else { return Ok(Status::OK) };
        lag.is_unclaimed = false;
        match need {
            Need::Answer(timeout) => return Err(Fault::Kill(Exit::NoAnswer(timeout))),
            Need::Result => return Ok(self.timed_out(reply)),
            Need::Delivery | Need::Tick | Need::Cleanup => {}
        }
        let frame = frame(message).map_err(io::Error::other)?;
        if need == Need::Tick && lag.frames.iter().any(|waiting| **waiting == *frame) {
            return Ok(Status::OK);
        }
        lag.bytes += frame.len();
        lag.frames.push_back(frame);
        if lag.frames.len() > MAX_BACKLOG || lag.bytes > MAX_BACKLOG_BYTES {
            return Err(Fault::Kill(Exit::TooFarBehind));
        }
        Ok(Status::OK)
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.lag.borrow().is_some()
    }

    /// Whether it is still working on the call that has just timed out.
    pub(crate) fn owes_answer(&self) -> bool {
        self.lag.borrow().as_ref().is_some_and(|lag| lag.is_unclaimed)
    }

    /// Sends its late answer to `caller` when that arrives.
    pub(crate) fn answer_later(&self, caller: Reply) {
        if let Some(lag) = &mut *self.lag.borrow_mut() {
            (lag.is_unclaimed, lag.caller) = (false, Some(caller));
        }
    }

    /// Whether some thread waits for the answer that it is behind with.
    pub(crate) fn has_caller(&self) -> bool {
        self.lag.borrow().as_ref().is_some_and(|lag| lag.caller.is_some())
    }

    /// Serves a child that is behind, for a moment.
    pub(crate) fn resume(&self, respond: Respond<'_>) {
        if self.is_responding.get() || self.has_waiter.load(Ordering::SeqCst) {
            return;
        }
        let resumed = self.catch_up(SLICE, respond).and_then(|has_caught_up| {
            if has_caught_up { Ok(()) } else { self.wake_when_it_speaks() }
        });
        resumed.unwrap_or_else(|error| self.end_for(error));
    }

    /// Returns whether the child has answered all that it was behind with.
    fn catch_up(&self, timeout: Duration, respond: Respond<'_>) -> Result<bool, Fault> {
        let began = Instant::now();
        while let Some(left) = self.time_left() {
            let timeout = timeout.saturating_sub(began.elapsed());
            let Some((status, bytes)) = self.wait(timeout.min(left), respond)? else {
                return if left <= timeout {
                    Err(Fault::Kill(Exit::NoAnswer(self.timeouts.longest)))
                } else {
                    Ok(false)
                };
            };
            let Some(mut lag) = self.lag.take() else { break };
            match lag.caller.take() {
                Some(caller) => caller(status, &bytes),
                None if status == Status::OK || status == Status::PANICKED => {}
                // The callback was cancelled while its turn was waiting.
                None if status == Status::NOT_FOUND && bytes.is_empty() => {}
                None => {
                    log::error!(target: &self.id, "{}", String::from_utf8_lossy(split_failure(&bytes).0))
                }
            }
            let Some(next) = lag.frames.pop_front() else { break };
            let (since, bytes) = (Instant::now(), lag.bytes - next.len());
            self.lag.replace(Some(Lag { since, bytes, is_unclaimed: false, ..lag }));
            io::Write::write_all(&mut &self.stream, &next)?;
        }
        Ok(true)
    }

    /// How long until it is killed, if it is behind.
    fn time_left(&self) -> Option<Duration> {
        Some(self.timeouts.longest.saturating_sub(self.lag.borrow().as_ref()?.since.elapsed()))
    }

    /// The child's reply, unless it takes longer than `left`. It may hang in a loop that keeps talking, so
    /// its own time is added up. The time that the host takes to answer it does not count.
    fn wait(
        &self,
        mut left: Duration,
        respond: Respond<'_>,
    ) -> Result<Option<(Status, Buffer)>, Fault> {
        let mut output = Buffer::default();
        loop {
            let began = Instant::now();
            if !ipc::is_readable(&self.stream, left)? {
                return Ok(None);
            }
            let payload = receive(&self.stream)?;
            left = left.saturating_sub(began.elapsed());
            let message = match decode(&payload) {
                Ok(Message::Reply { status, reply }) => {
                    return Ok(Some((Status(status), reply.0.into())));
                }
                Ok(message) => message,
                Err(error) => return Err(Fault::Kill(Exit::Malformed(error.to_string()))),
            };
            let outer = self.is_responding.replace(true);
            let Status(status) = output.fill(MAX_STATE, |output| respond(message, output));
            self.is_responding.set(outer);
            send(&self.stream, &Message::Reply { status, reply: Raw(&output) })?;
            if left.is_zero() {
                return Ok(None);
            }
        }
    }

    /// Makes the host resume the child once it sends something, or once its time is up.
    fn wake_when_it_speaks(&self) -> Result<(), Fault> {
        if self.has_waiter.swap(true, Ordering::SeqCst) {
            return Ok(());
        }
        let (stream, controller) = (self.stream.try_clone()?, self.controller.clone());
        let (has_waiter, notifier) = (self.has_waiter.clone(), self.notifier.clone());
        let left = self.time_left().unwrap_or_default();
        let wait = move || {
            drop(ipc::is_readable(&stream, left));
            has_waiter.store(false, Ordering::SeqCst);
            notifier.wake();
            controller.send(|engine| engine.runtime.resume_processes());
        };
        Ok(thread::Builder::new().name("link".to_owned()).spawn(wait).map(drop)?)
    }

    pub(crate) fn give_up(&self) {
        self.end_for(Fault::Kill(Exit::NoAnswer(self.timeouts.lifecycle)));
    }

    /// After any failure the two are out of step for good, so the child is ended.
    fn end_for(&self, fault: Fault) {
        self.child.kill(match fault {
            Fault::Kill(why) => Some(why),
            Fault::Io(error) => match error.kind() {
                io::ErrorKind::WouldBlock => Some(Exit::NoAnswer(self.timeouts.lifecycle)),
                io::ErrorKind::InvalidData => Some(Exit::Malformed(error.to_string())),
                _ => None,
            },
        });
        self.fail_caller();
    }

    fn fail_caller(&self) {
        if let Some(caller) = self.lag.take().and_then(|lag| lag.caller) {
            caller(Status::UNAVAILABLE, self.ending().as_bytes());
        }
    }

    fn ending(&self) -> String {
        self.child
            .exit()
            .map_or("its process has been stopped".into(), |exit| format!("its process {exit}"))
    }

    fn timed_out(&self, reply: &mut Sink<'_>) -> Status {
        reply.fail(&format!(
            "its process has been busy for over {:?}\nhelp: move slow work to a thread, or raise `isolate-timeout`",
            self.timeouts.call
        ));
        Status::TIMED_OUT
    }
}

impl Drop for ChildChannel {
    /// The child exits when it sees this.
    fn drop(&mut self) {
        drop(self.stream.shutdown(Shutdown::Both));
        self.fail_caller();
    }
}
