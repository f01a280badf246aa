//! The host's end of a child's main connection, which never keeps the main thread for long.
//!
//! A child that is slow to answer is left *behind*: the host goes on, takes the answer when it comes,
//! and keeps the child's events in order meanwhile. One that stays behind for too long is killed.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use plugyard_abi::{Buffer, Sink, Status};
use plugyard_protocol::{MAX_STATE, Raw, decode};
use rustix::event::{PollFd, PollFlags, poll};

use super::{Message, relay, unavailable};
use crate::Controller;
use crate::link::Child;
use crate::link::connection::{frame, receive, send};
use crate::runtime::{MAX_BACKLOG, MAX_BACKLOG_BYTES, Reply, Waker};

/// How long a child that is behind is served at a time.
const SLICE: Duration = Duration::from_millis(2);

/// How long the host waits for a child.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    /// For an event or a call, before it goes on without the answer.
    pub(super) call: Duration,
    /// For what it cannot go on without, such as a setup, before it kills the child.
    pub(super) lifecycle: Duration,
    /// For anything, before it kills the child.
    pub(super) longest: Duration,
}

impl Timeouts {
    pub(crate) fn new(call: Option<Duration>, watchdog: Duration) -> Self {
        let lifecycle = watchdog.max(Duration::from_millis(1));
        let longest = lifecycle.saturating_mul(2);
        Self { call: call.unwrap_or(Duration::from_secs(1)).min(longest), lifecycle, longest }
    }
}

/// What the sender of a message needs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    /// The answer, within this time.
    Answer(Duration),
    /// The answer or an error.
    Result,
    /// Only that it is delivered, in order.
    Delivery,
    /// That it is delivered, unless the same is waiting already.
    Tick,
}

/// Answers what the child asks in the meantime.
pub(super) type Respond<'a> = &'a dyn Fn(Message<'_>, &mut Sink<'_>) -> Status;

pub(super) struct Conversation {
    id: String,
    stream: UnixStream,
    pub(super) child: Child,
    pub(super) timeouts: Timeouts,
    controller: Controller,
    /// Whether the host is answering the child, which then listens whether or not it is behind.
    is_responding: Cell<bool>,
    lag: RefCell<Option<Lag>>,
    /// Whether a thread is waiting for the child to speak.
    has_waiter: Arc<AtomicBool>,
    /// Reaches the main thread even while that waits for a task, and so runs no errands.
    pub(super) waker: Waker,
}

/// The message that the child is still at, and those that wait for it.
struct Lag {
    since: Instant,
    /// Whether it is the latest call, whose caller may still ask for the answer.
    is_unclaimed: bool,
    caller: Option<Reply>,
    frames: VecDeque<Buffer>,
    bytes: usize,
}

impl Conversation {
    pub(super) fn new(
        id: &str,
        (child, stream): (Child, UnixStream),
        timeouts: Timeouts,
        controller: Controller,
    ) -> io::Result<Self> {
        stream.set_read_timeout(Some(timeouts.lifecycle))?;
        stream.set_write_timeout(Some(timeouts.lifecycle))?;
        let (id, is_responding, lag) = (id.to_owned(), Cell::new(false), RefCell::new(None));
        let (has_waiter, waker) = <_>::default();
        Ok(Self { id, stream, child, timeouts, controller, is_responding, lag, has_waiter, waker })
    }

    pub(super) fn ask(
        &self,
        message: &Message<'_>,
        need: Need,
        respond: Respond<'_>,
        reply: &mut Sink<'_>,
    ) -> Status {
        let asked =
            self.child.ending().is_none().then(|| self.try_to_ask(message, need, respond, reply));
        match asked {
            Some(Ok(status)) => return status,
            Some(Err(error)) => self.end_for(&error),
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
    ) -> io::Result<Status> {
        let is_nested = self.is_responding.get();
        if !is_nested && self.lag.borrow().is_some() {
            let timeout = if let Need::Answer(timeout) = need { timeout } else { Duration::ZERO };
            // A callback is dropped in the midst of other work, which the child must not call into.
            if matches!(message, Message::Forget { .. }) || !self.catch_up(timeout, respond)? {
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
            None if is_nested || matches!(need, Need::Answer(_)) => Err(overdue(timeout)),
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
    ) -> io::Result<Status> {
        let mut lag = self.lag.borrow_mut();
        let Some(lag) = lag.as_mut() else { return Ok(Status::OK) };
        lag.is_unclaimed = false;
        match need {
            Need::Answer(timeout) => return Err(overdue(timeout)),
            Need::Result => return Ok(self.timed_out(reply)),
            Need::Delivery | Need::Tick => {}
        }
        let frame = frame(message).map_err(io::Error::other)?;
        if need == Need::Tick && lag.frames.iter().any(|waiting| **waiting == *frame) {
            return Ok(Status::OK);
        }
        lag.bytes += frame.len();
        lag.frames.push_back(frame);
        if lag.frames.len() > MAX_BACKLOG || lag.bytes > MAX_BACKLOG_BYTES {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "fell too far behind its events"));
        }
        Ok(Status::OK)
    }

    /// Whether it is still at the call that has just timed out.
    pub(super) fn owes_answer(&self) -> bool {
        self.lag.borrow().as_ref().is_some_and(|lag| lag.is_unclaimed)
    }

    /// Has the answer that it owes go to `caller`.
    pub(super) fn answer_later(&self, caller: Reply) {
        if let Some(lag) = &mut *self.lag.borrow_mut() {
            (lag.is_unclaimed, lag.caller) = (false, Some(caller));
        }
    }

    /// Whether some thread waits for the answer that it is behind with.
    pub(super) fn has_caller(&self) -> bool {
        self.lag.borrow().as_ref().is_some_and(|lag| lag.caller.is_some())
    }

    /// Serves a child that is behind, for a moment.
    pub(super) fn resume(&self, respond: Respond<'_>) {
        if self.is_responding.get() || self.has_waiter.load(Ordering::SeqCst) {
            return;
        }
        let resumed = self.catch_up(SLICE, respond).and_then(|has_caught_up| {
            if has_caught_up { Ok(()) } else { self.wake_when_it_speaks() }
        });
        resumed.unwrap_or_else(|error| self.end_for(&error));
    }

    /// Returns whether the child has answered all that it was behind with.
    fn catch_up(&self, timeout: Duration, respond: Respond<'_>) -> io::Result<bool> {
        let began = Instant::now();
        while let Some(left) = self.time_left() {
            let timeout = timeout.saturating_sub(began.elapsed());
            let Some((status, bytes)) = self.wait(timeout.min(left), respond)? else {
                return if left <= timeout {
                    Err(overdue(self.timeouts.longest))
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
                None => log::error!(target: &self.id, "{}", String::from_utf8_lossy(&bytes)),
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

    /// The child's reply, unless it takes longer than `left`. It may hang in a loop that keeps
    /// talking, so its own time is added up. The time that the host takes to answer it is not its.
    fn wait(
        &self,
        mut left: Duration,
        respond: Respond<'_>,
    ) -> io::Result<Option<(Status, Buffer)>> {
        let mut output = Buffer::default();
        loop {
            let began = Instant::now();
            if !is_readable(&self.stream, left)? {
                return Ok(None);
            }
            let payload = receive(&self.stream)?;
            left = left.saturating_sub(began.elapsed());
            let message = match decode(&payload) {
                Ok(Message::Reply { status, reply }) => {
                    return Ok(Some((Status(status), reply.0.into())));
                }
                Ok(message) => message,
                Err(error) => return Err(io::Error::new(io::ErrorKind::InvalidData, error)),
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

    /// Has the host resume it once it says something, or once its time is up.
    fn wake_when_it_speaks(&self) -> io::Result<()> {
        if self.has_waiter.swap(true, Ordering::SeqCst) {
            return Ok(());
        }
        let (stream, controller) = (self.stream.try_clone()?, self.controller.clone());
        let (has_waiter, waker) = (self.has_waiter.clone(), self.waker.clone());
        let left = self.time_left().unwrap_or_default();
        let wait = move || {
            drop(is_readable(&stream, left));
            has_waiter.store(false, Ordering::SeqCst);
            waker.wake();
            controller.send(|host| host.runtime.resume_processes(|_| true));
        };
        thread::Builder::new().name("link".to_owned()).spawn(wait).map(drop)
    }

    pub(super) fn give_up(&self) {
        self.end_for(&overdue(self.timeouts.lifecycle));
    }

    /// After any failure the two are out of step for good, so the child is ended.
    fn end_for(&self, error: &io::Error) {
        self.child.kill(match error.kind() {
            io::ErrorKind::TimedOut => Some(format!("{error}, and was killed")),
            io::ErrorKind::WouldBlock => return self.give_up(),
            io::ErrorKind::InvalidData => {
                Some(format!("sent a malformed message, and was killed: {error}"))
            }
            _ => None,
        });
        self.fail_caller();
    }

    fn fail_caller(&self) {
        if let Some(caller) = self.lag.take().and_then(|lag| lag.caller) {
            caller(Status::UNAVAILABLE, self.ending().as_bytes());
        }
    }

    fn ending(&self) -> String {
        format!("its process {}", self.child.ending().unwrap_or("has been stopped"))
    }

    fn timed_out(&self, reply: &mut Sink<'_>) -> Status {
        reply.fail(&format!(
            "its process has been busy for over {:?}\nhelp: move slow work to a thread, or raise `isolate-timeout`",
            self.timeouts.call
        ));
        Status::TIMED_OUT
    }
}

impl Drop for Conversation {
    /// The child takes this as its cue to exit.
    fn drop(&mut self) {
        drop(self.stream.shutdown(Shutdown::Both));
        self.fail_caller();
    }
}

fn overdue(timeout: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("did not answer within {timeout:?}"))
}

fn is_readable(stream: &UnixStream, timeout: Duration) -> io::Result<bool> {
    let (mut ready, timeout) = ([PollFd::new(stream, PollFlags::IN)], timeout.try_into().ok());
    Ok(rustix::io::retry_on_intr(|| poll(&mut ready, timeout.as_ref()))? > 0)
}
