//! Carries functions from any thread to the thread that owns a `T`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ThreadId};

use crossbeam_channel::{Receiver, Sender, bounded, select_biased, unbounded};
use plugyard_common::{Error, error};

use crate::notifier::LoopNotifier;

pub(crate) type Message<T> = Box<dyn FnOnce(&mut T) + Send>;

/// The owner's end.
pub(crate) struct Mailbox<T: ?Sized> {
    pub(crate) received: Receiver<Message<T>>,
    pub(crate) sender: Arc<MailboxSender<T>>,
    _alive: Sender<()>,
}

pub(crate) struct MailboxSender<T: ?Sized> {
    messages: Sender<Message<T>>,
    /// Disconnects when the mailbox is dropped.
    alive: Receiver<()>,
    owner: ThreadId,
    is_shutting_down: AtomicBool,
    pub(crate) notifier: LoopNotifier,
}

impl<T: ?Sized> Mailbox<T> {
    /// A mailbox for this thread.
    pub(crate) fn new() -> Self {
        let ((messages, received), (is_alive, alive)) = (unbounded(), bounded(0));
        let (owner, (is_shutting_down, notifier)) = (thread::current().id(), Default::default());
        let sender = Arc::new(MailboxSender { messages, alive, owner, is_shutting_down, notifier });
        Self { received, sender, _alive: is_alive }
    }
}

impl<T: ?Sized> MailboxSender<T> {
    pub(crate) fn send(&self, function: impl FnOnce(&mut T) + Send + 'static) {
        if self.messages.send(Box::new(function)).is_ok() {
            self.notifier.wake();
        }
    }

    /// As `send`. The result comes on the channel that is returned.
    pub(crate) fn ask<R: Send + 'static>(
        &self,
        function: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Receiver<R> {
        let (result, done) = bounded(1);
        self.send(move |target| drop(result.send(function(target))));
        done
    }

    /// As `ask`, and waits. Fails if the mailbox is gone first, or if this is its own thread.
    pub(crate) fn call<R: Send + 'static>(
        &self,
        function: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Result<R, Error> {
        if thread::current().id() == self.owner {
            return Err(error!(
                Busy,
                "a `Controller` cannot wait on the host's own thread; use the `Host` there"
            ));
        }
        let done = self.ask(function);
        let outcome = select_biased! {
            recv(done) -> outcome => outcome.ok(),
            recv(self.alive) -> _ => done.try_recv().ok(),
        };
        outcome.ok_or_else(|| error!(Unavailable, "the host has shut down"))
    }

    pub(crate) fn shut_down(&self) {
        self.is_shutting_down.store(true, Ordering::Release);
        self.send(|_| {});
    }

    pub(crate) fn is_shutting_down(&self) -> bool {
        self.is_shutting_down.load(Ordering::Acquire)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_fails_on_the_owners_thread_and_when_the_mailbox_is_gone() {
        let mailbox = Mailbox::<u8>::new();
        let sender = mailbox.sender.clone();
        assert_eq!(sender.call(|_| ()).unwrap_err().kind(), plugyard_common::ErrorKind::Busy);
        let caller = thread::spawn(move || [(); 2].map(|()| sender.call(|number| *number).ok()));
        mailbox.received.recv().unwrap()(&mut 7);
        drop(mailbox);
        assert_eq!(caller.join().unwrap(), [Some(7), None]);
    }
}
