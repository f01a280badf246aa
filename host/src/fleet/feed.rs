//! Hands the news of every environment to whoever follows it, and keeps the latest for latecomers.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::broadcast::{self, Receiver, Sender, error::RecvError};

use super::Fleet;
use super::news::{Bulletin, MAX_SHOWN, News};
use crate::runtime::{Interest, Remote};
use crate::sync::lock;

/// How far a follower may fall behind before it misses news.
const BACKLOG: usize = 1_024;

/// How many log records, and how many traces, are kept.
const KEPT_RECORDS: usize = 500;
const KEPT_TRACES: usize = 100;

/// Each has a queue of its own, so that a flood of one does not push out another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    Changes,
    /// Log records, traces and builds.
    History,
    RemoteEvents,
    AllEvents,
}

pub(super) struct Feed {
    topics: [Sender<Arc<Bulletin>>; 4],
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    records: VecDeque<Arc<Bulletin>>,
    /// The first of each environment, which is its boot, stays.
    boots: Vec<Arc<Bulletin>>,
    traces: VecDeque<Arc<Bulletin>>,
    builds: VecDeque<Arc<Bulletin>>,
}

impl Default for Feed {
    fn default() -> Self {
        Self { topics: [(); 4].map(|()| broadcast::channel(BACKLOG).0), kept: Mutex::default() }
    }
}

impl Kept {
    fn add(&mut self, bulletin: Arc<Bulletin>) {
        let has_booted = self.boots.iter().any(|boot| boot.environment == bulletin.environment);
        let (list, limit) = match bulletin.news {
            News::Trace { .. } if !has_booted => return self.boots.push(bulletin),
            News::Trace { .. } => (&mut self.traces, KEPT_TRACES),
            News::Building | News::Built { .. } => (&mut self.builds, 2),
            _ => (&mut self.records, KEPT_RECORDS),
        };
        list.push_back(bulletin);
        list.drain(..list.len().saturating_sub(limit));
    }
}

impl Feed {
    pub(super) fn interest(&self) -> Interest {
        let is_followed = |topic: Topic| self.topics[topic as usize].receiver_count() > 0;
        match (is_followed(Topic::AllEvents), is_followed(Topic::RemoteEvents)) {
            (true, _) => Interest::All,
            (false, true) => Interest::Remote,
            (false, false) => Interest::None,
        }
    }

    /// Returns whether anybody follows it.
    fn send(&self, topic: Topic, bulletin: &Arc<Bulletin>) -> bool {
        self.topics[topic as usize].send(bulletin.clone()).is_ok()
    }
}

/// Environments decode their events only while one of these wants them.
pub(crate) struct Subscription {
    topic: Topic,
    earlier: VecDeque<Arc<Bulletin>>,
    news: Receiver<Arc<Bulletin>>,
    /// Dropped after `news`, which by then no longer counts.
    fleet: Follower,
}

struct Follower(Arc<Fleet>);

impl Subscription {
    /// The next bulletin, or how many have been missed.
    pub(crate) async fn next(&mut self) -> Result<Arc<Bulletin>, u64> {
        if let Some(earlier) = self.earlier.pop_front() {
            return Ok(earlier);
        }
        self.news.recv().await.map_err(|error| {
            let RecvError::Lagged(missed) = error else { unreachable!("the fleet has the sender") };
            if self.topic == Topic::RemoteEvents {
                self.fleet.0.node.count_lost(missed, "a page is too far behind");
            }
            missed
        })
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.0.announce_interest();
    }
}

impl Fleet {
    pub(crate) fn subscribe(self: &Arc<Self>, topic: Topic) -> Subscription {
        let kept = lock(&self.feed.kept);
        let all = kept.boots.iter().chain(&kept.traces).chain(&kept.records).chain(&kept.builds);
        let earlier = all.filter(|_| topic == Topic::History).cloned().collect();
        let news = self.feed.topics[topic as usize].subscribe();
        drop(kept);
        self.announce_interest();
        Subscription { topic, earlier, news, fleet: Follower(self.clone()) }
    }

    pub(super) fn publish(&self, bulletin: Bulletin) {
        let (feed, bulletin) = (&self.feed, Arc::new(bulletin));
        match &bulletin.news {
            News::Changed => _ = feed.send(Topic::Changes, &bulletin),
            News::Event { name, is_remote, arguments, .. } => {
                feed.send(Topic::AllEvents, &bulletin);
                if *is_remote && feed.send(Topic::RemoteEvents, &bulletin) && arguments.is_none() {
                    self.node.lose(&format!(
                        "`{name}` is past the {} KiB that a page takes",
                        MAX_SHOWN >> 10
                    ));
                }
            }
            _ => {
                let mut kept = lock(&feed.kept);
                feed.send(Topic::History, &bulletin);
                kept.add(bulletin);
            }
        }
    }

    fn announce_interest(&self) {
        // Under the lock, so that an older interest cannot overtake a newer one.
        let mut state = lock(&self.state);
        let interest = self.feed.interest();
        if std::mem::replace(&mut state.interest, interest) != interest {
            self.controller.send(move |host| host.runtime.set_interest(interest));
            let note = serde_json::to_vec(&interest).unwrap_or_default();
            // One that is down is told when it starts.
            state.outposts.keys().for_each(|address| drop(self.node.tell(address, &note)));
        }
    }
}
