//! Which other hosts are on NATS, and whether the server still answers.
//!
//! Each host sends a heartbeat to all, itself too. Time is counted in those that come back, so a host
//! that has been frozen or cut off does not take the others for lost.

use std::collections::BTreeMap;

use plugyard_common::status::EnvironmentStatus;
use serde::{Deserialize, Serialize};

/// After this many heartbeats of silence a peer is lost, or the connection is cut.
const TIMEOUT: u64 = 5;
/// After this many a lost peer is no longer shown.
const FORGOTTEN: u64 = 600;
const MAX_PEERS: usize = 4_096;

/// It travels as JSON, and may gain fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Heartbeat {
    /// Tells two runs apart, even in containers that look alike.
    pub(super) id: u64,
    pub(super) environment: String,
    pub(super) machine: String,
    pub(super) pid: u32,
    /// The last one of a host that exits in order.
    #[serde(default)]
    pub(super) leaving: bool,
}

/// Something to tell the operator.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum PeerNotice {
    #[error("NATS: {0} has joined")]
    Joined(String),
    #[error("NATS: {0} has left")]
    Left(String),
    #[error("NATS: {0} is lost: it has been silent for {TIMEOUT} s")]
    Lost(String),
    #[error("NATS: {0} is back")]
    Back(String),
    #[error("NATS: the connection is cut: the server has been silent for {TIMEOUT} s")]
    Cut,
    #[error("NATS: the server answers again")]
    Restored,
}

#[derive(Default)]
pub(super) struct Peers {
    /// By id, each with the value of `echoes` when it was last heard.
    known: BTreeMap<u64, (Heartbeat, u64)>,
    /// How many of this host's heartbeats have come back, and how many it has sent since the last.
    echoes: u64,
    unanswered: u64,
}

impl Heartbeat {
    fn place(&self) -> String {
        format!("{}, process {}", self.machine, self.pid)
    }

    fn name(&self) -> String {
        format!("the host of `{}` ({})", self.environment, self.place())
    }
}

impl Peers {
    /// This host has sent a heartbeat, or would have if it were connected.
    pub(super) fn on_sent(&mut self) -> Option<PeerNotice> {
        let was_cut = self.is_cut();
        self.unanswered += 1;
        (self.is_cut() && !was_cut).then_some(PeerNotice::Cut)
    }

    /// One of them has come back.
    pub(super) fn on_echo(&mut self) -> Vec<PeerNotice> {
        let mut notices = Vec::from_iter(self.is_cut().then_some(PeerNotice::Restored));
        // Those that have piled up at a frozen server come back at once, and stand for no time.
        let is_late = std::mem::take(&mut self.unanswered) != 1;
        if !is_late || self.echoes == 0 {
            self.echoes += 1;
            self.known.retain(|_, (_, heard)| self.echoes - *heard < FORGOTTEN);
            let lost = self.known.values().filter(|(_, heard)| self.echoes - heard == TIMEOUT + 1);
            notices.extend(lost.map(|(peer, _)| PeerNotice::Lost(peer.name())));
        }
        notices
    }

    pub(super) fn on_heartbeat(&mut self, peer: Heartbeat) -> Option<PeerNotice> {
        let (name, earlier) = (peer.name(), self.known.remove(&peer.id).map(|(_, heard)| heard));
        if peer.leaving {
            return earlier.map(|_| PeerNotice::Left(name));
        }
        if earlier.is_none() {
            // One that has been started again takes the place of its lost predecessor.
            let is_predecessor = |_: &u64, (old, heard): &mut (Heartbeat, u64)| {
                self.echoes - *heard > TIMEOUT
                    && (&old.environment, &old.machine) == (&peer.environment, &peer.machine)
            };
            self.known.extract_if(.., is_predecessor).next();
        }
        if self.known.len() >= MAX_PEERS {
            return None;
        }
        self.known.insert(peer.id, (peer, self.echoes));
        match earlier {
            None => Some(PeerNotice::Joined(name)),
            Some(heard) => (self.echoes - heard > TIMEOUT).then_some(PeerNotice::Back(name)),
        }
    }

    /// An account that may not subscribe gets nothing back, and is not cut off for that.
    pub(super) fn is_cut(&self) -> bool {
        self.echoes > 0 && self.unanswered > TIMEOUT
    }

    /// While the server is not `is_reachable`, none is.
    pub(super) fn statuses(&self, is_reachable: bool) -> Vec<EnvironmentStatus> {
        let entry = |(peer, heard): &(Heartbeat, u64)| {
            let mut entry = EnvironmentStatus::default();
            (entry.name, entry.mode, entry.address) =
                (peer.environment.clone(), "peer".to_owned(), peer.place());
            entry.is_up = is_reachable && self.echoes - heard <= TIMEOUT;
            entry
        };
        let mut entries = Vec::from_iter(self.known.values().map(entry));
        entries.sort_by(|a, b| (&a.name, &a.address).cmp(&(&b.name, &b.address)));
        entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beat(id: u64, leaving: bool) -> Heartbeat {
        Heartbeat { id, environment: "x".to_owned(), machine: "m".to_owned(), pid: 1, leaving }
    }

    fn pass(peers: &mut Peers, seconds: u64) -> Vec<PeerNotice> {
        (0..seconds)
            .flat_map(|_| Vec::from_iter(peers.on_sent().into_iter().chain(peers.on_echo())))
            .collect()
    }

    fn ups(peers: &Peers) -> Vec<bool> {
        peers.statuses(true).iter().map(|own| own.is_up).collect()
    }

    #[test]
    fn a_silent_peer_is_lost_once_and_is_shown_until_it_is_back_replaced_or_forgotten() {
        let (mut peers, name) = (Peers::default(), || beat(1, false).name());
        assert_eq!(peers.on_heartbeat(beat(1, false)), Some(PeerNotice::Joined(name())));
        assert_eq!((pass(&mut peers, TIMEOUT), ups(&peers)), (vec![], vec![true]));
        assert_eq!(
            (pass(&mut peers, 9), ups(&peers)),
            (vec![PeerNotice::Lost(name())], vec![false])
        );
        assert_eq!(peers.on_heartbeat(beat(1, false)), Some(PeerNotice::Back(name())));
        pass(&mut peers, 9);
        for id in [2, 3] {
            peers.on_heartbeat(beat(id, false));
        }
        assert_eq!(ups(&peers), [true, true]);
        assert_eq!(peers.on_heartbeat(beat(2, true)), Some(PeerNotice::Left(name())));
        pass(&mut peers, FORGOTTEN);
        assert!(ups(&peers).is_empty());
    }

    #[test]
    fn a_silent_server_is_a_cut_connection_and_loses_no_peer() {
        let mut peers = Peers::default();
        assert_eq!((0..20).find_map(|_| peers.on_sent()), None);
        peers.on_echo();
        peers.on_heartbeat(beat(1, false));
        assert_eq!(Vec::from_iter((0..20).flat_map(|_| peers.on_sent())), [PeerNotice::Cut]);
        assert_eq!(Vec::from_iter((0..20).flat_map(|_| peers.on_echo())), [PeerNotice::Restored]);
        assert_eq!(ups(&peers), [true]);
    }
}
