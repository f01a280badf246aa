//! Sends this host's heartbeats over NATS, and takes in those of the others.

use std::sync::Mutex;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, Subscriber};
use futures_util::StreamExt;
use log::Level;
use plugyard_common::sync::lock;
use plugyard_loader::platform::process::machine_name;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::peers::{Heartbeat, PeerNotice, Peers};

const INTERVAL: Duration = Duration::from_secs(1);

/// A larger heartbeat is passed over.
const MAX_BYTES: usize = 4 << 10;

pub(super) struct Presence {
    pub(super) subject: String,
    own: Heartbeat,
    pub(super) peers: Mutex<Peers>,
}

impl Presence {
    pub(super) fn new(application: &str, environment: &str) -> Self {
        let (id, pid) = (plugyard_common::random::number(), std::process::id());
        let own = Heartbeat {
            id,
            environment: environment.to_owned(),
            machine: machine_name(),
            pid,
            leaving: false,
        };
        // No environment has this name, and an account that may make calls may use it.
        Self { subject: format!("{application}.call.-hosts"), own, peers: Mutex::default() }
    }

    /// Never returns.
    pub(super) async fn keep_sending(&self, client: &Client) {
        let mut ticks = interval(INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let notice = lock(&self.peers).on_sent();
            notice.into_iter().for_each(report);
            self.send(client, false).await;
        }
    }

    /// Returns only if the subscription ends.
    pub(super) async fn listen(&self, mut heartbeats: Subscriber) {
        while let Some(message) = heartbeats.next().await {
            let payload = Some(message.payload).filter(|own| own.len() <= MAX_BYTES);
            let notices =
                match payload.and_then(|own| serde_json::from_slice::<Heartbeat>(&own).ok()) {
                    Some(beat) if beat.id == self.own.id => lock(&self.peers).on_echo(),
                    Some(beat) => Vec::from_iter(lock(&self.peers).on_heartbeat(beat)),
                    None => continue,
                };
            notices.into_iter().for_each(report);
        }
    }

    /// One that cannot go now is not kept for later.
    pub(super) async fn send(&self, client: &Client, leaving: bool) {
        let payload =
            serde_json::to_vec(&Heartbeat { leaving, ..self.own.clone() }).unwrap_or_default();
        if client.connection_state() == State::Connected {
            drop(timeout(INTERVAL, client.publish(self.subject.clone(), payload.into())).await);
        }
    }
}

fn report(notice: PeerNotice) {
    let level = if matches!(notice, PeerNotice::Lost(_) | PeerNotice::Cut) {
        Level::Warn
    } else {
        Level::Info
    };
    log::log!(target: "plugyard", level, "{notice}");
}
