//! Hands the notifications of every environment to their subscribers, and keeps the latest for latecomers.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use plugyard_common::sync::lock;
use plugyard_runtime::{Controller, Interest, Remote};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::broadcast::{self, Receiver, Sender};

use crate::link::{EVERYONE, Node};
use crate::notification::{MAX_SHOWN, Notification, Update};

/// How far a subscriber may fall behind before it misses some.
const BACKLOG: usize = 1_024;

/// How many log records, and how many traces, are kept.
const KEPT_RECORDS: usize = 500;
const KEPT_TRACES: usize = 100;

/// What to subscribe to. Each has a queue of its own, so that a flood of one does not push out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// That the status or the description may have changed.
    Changes,
    /// Log records, traces and builds.
    History,
    /// The events that a page may see.
    RemoteEvents,
    /// Every event.
    AllEvents,
}

/// The notifications of a whole application.
pub struct Feed {
    topics: [Sender<Arc<Notification>>; 4],
    kept: Mutex<Kept>,
    /// Which events the environments have been asked to report.
    interest: Mutex<Interest>,
    node: Arc<Node>,
    controller: Controller,
}

#[derive(Default)]
struct Kept {
    records: VecDeque<Arc<Notification>>,
    /// The first of each environment, which is its boot, stays.
    boots: Vec<Arc<Notification>>,
    traces: VecDeque<Arc<Notification>>,
    builds: VecDeque<Arc<Notification>>,
}

impl Kept {
    fn add(&mut self, notification: Arc<Notification>) {
        let has_booted = self.boots.iter().any(|boot| boot.environment == notification.environment);
        let (list, limit) = match notification.update {
            Update::Trace { .. } if !has_booted => return self.boots.push(notification),
            Update::Trace { .. } => (&mut self.traces, KEPT_TRACES),
            Update::Building | Update::Built { .. } => (&mut self.builds, 2),
            _ => (&mut self.records, KEPT_RECORDS),
        };
        list.push_back(notification);
        list.drain(..list.len().saturating_sub(limit));
    }
}

/// The notifications of one topic. Environments decode their events only while one of these wants them.
pub struct Subscription {
    topic: Topic,
    earlier: VecDeque<Arc<Notification>>,
    receiver: Receiver<Arc<Notification>>,
    /// Dropped after `receiver`, which by then no longer counts.
    feed: Subscriber,
}

struct Subscriber(Arc<Feed>);

impl Subscription {
    /// The next notification, or how many have been missed.
    pub async fn next(&mut self) -> Result<Arc<Notification>, u64> {
        if let Some(earlier) = self.earlier.pop_front() {
            return Ok(earlier);
        }
        self.receiver.recv().await.map_err(|error| {
            let RecvError::Lagged(missed) = error else { unreachable!("the feed has the sender") };
            if self.topic == Topic::RemoteEvents {
                self.feed.0.node.count_lost(missed, "a page is too far behind");
            }
            missed
        })
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.0.announce_interest();
    }
}

impl Feed {
    pub(crate) fn new(node: Arc<Node>, controller: Controller) -> Self {
        let (topics, (kept, interest)) =
            ([(); 4].map(|()| broadcast::channel(BACKLOG).0), Default::default());
        Self { topics, kept, interest, node, controller }
    }

    /// Gets each notification of `topic` from now on. `History` begins with those that were kept.
    pub fn subscribe(self: &Arc<Self>, topic: Topic) -> Subscription {
        let kept = lock(&self.kept);
        let all = kept.boots.iter().chain(&kept.traces).chain(&kept.records).chain(&kept.builds);
        let earlier = all.filter(|_| topic == Topic::History).cloned().collect();
        let receiver = self.topics[topic as usize].subscribe();
        drop(kept);
        self.announce_interest();
        Subscription { topic, earlier, receiver, feed: Subscriber(self.clone()) }
    }

    pub(crate) fn publish(&self, notification: Notification) {
        let notification = Arc::new(notification);
        match &notification.update {
            Update::Changed => _ = self.send(Topic::Changes, &notification),
            Update::Event { name, is_remote, arguments, .. } => {
                self.send(Topic::AllEvents, &notification);
                if *is_remote
                    && self.send(Topic::RemoteEvents, &notification)
                    && arguments.is_none()
                {
                    self.node.lose(&format!(
                        "`{name}` is past the {} KiB that a page takes",
                        MAX_SHOWN >> 10
                    ));
                }
            }
            _ => {
                let mut kept = lock(&self.kept);
                self.send(Topic::History, &notification);
                kept.add(notification);
            }
        }
    }

    pub(crate) fn interest(&self) -> Interest {
        *lock(&self.interest)
    }

    /// Returns whether it has any subscriber.
    fn send(&self, topic: Topic, notification: &Arc<Notification>) -> bool {
        self.topics[topic as usize].send(notification.clone()).is_ok()
    }

    fn announce_interest(&self) {
        // The lock is held, so that an older interest cannot overtake a newer one.
        let mut announced = lock(&self.interest);
        let is_wanted = |topic: Topic| self.topics[topic as usize].receiver_count() > 0;
        let interest = match (is_wanted(Topic::AllEvents), is_wanted(Topic::RemoteEvents)) {
            (true, _) => Interest::All,
            (false, true) => Interest::Remote,
            (false, false) => Interest::None,
        };
        if std::mem::replace(&mut *announced, interest) != interest {
            self.controller.send(move |engine| engine.runtime.set_interest(interest));
            // An environment that is down is told when it starts.
            drop(self.node.tell(EVERYONE, &serde_json::to_vec(&interest).unwrap_or_default()));
        }
    }
}
