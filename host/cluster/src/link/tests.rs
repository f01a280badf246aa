//! The hub, with peers that misbehave at the other end of real sockets.

use std::io::Write;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use plugyard_abi::{Buffer, Status};
use plugyard_common::Error;
use plugyard_loader::platform::ipc::{self, Stream};
use plugyard_protocol::messages::{Item, Signature};
use plugyard_protocol::{Raw, decode};
use plugyard_runtime::{Digest, MAX_BACKLOG, Remote, RemoteCall, RemoteItem};

use super::framing::receive;
use super::hub::Hub;
use super::node::{Body, CommandHandler, Envelope, IsWanted, Node};

struct Deaf;

impl CommandHandler for Deaf {
    fn handle_command(&self, _: &Node, _: &[u8], _: IsWanted<'_>) -> Result<Buffer, Error> {
        Ok(Buffer::default())
    }

    fn handle_note(&self, _: &[u8]) {}
}

fn hub() -> (Arc<Node>, Arc<Hub>) {
    let node = Node::new("main", Duration::MAX, Box::new(Deaf));
    (node.clone(), Hub::new(node))
}

/// The peer's end of its socket, and why the hub has dropped it, once it has.
fn connect(hub: &Arc<Hub>, address: &'static str) -> (Stream, JoinHandle<String>) {
    let ((near, far), connection, hub) = (ipc::pair().unwrap(), hub.expect(address), hub.clone());
    let serve = move || {
        hub.serve(address, &connection, &near)
            .map_or_else(|why| why.to_string(), |()| String::new())
    };
    (far, thread::spawn(serve))
}

fn call(node: &Node, to: &str) -> crossbeam_channel::Receiver<Status> {
    let method = RemoteItem::new(None, "m", Digest::default(), "a");
    let (sender, status) = crossbeam_channel::bounded(1);
    node.call(
        to,
        RemoteCall { method, arguments: &[], chain: None, timeout: None },
        &Signature::of::<()>(),
        Box::new(move |status, _| sender.send(status).unwrap_or(())),
    );
    status
}

#[test]
fn a_peer_that_sends_nonsense_or_too_much_is_dropped_and_its_calls_fail() {
    let (node, hub) = hub();
    for (bytes, reason) in
        [(&[1, 0, 0, 0, 0xee][..], "unknown tag"), (&[0xff; 4], "past the limit")]
    {
        let (mut peer, dropped) = connect(&hub, "x");
        let pending = call(&node, "x");
        peer.write_all(bytes).unwrap();
        let why = dropped.join().unwrap();
        assert!(why.contains("malformed") && why.contains(reason), "{why}");
        assert_eq!(pending.recv(), Ok(Status::UNAVAILABLE));
    }
}

#[test]
fn a_peer_that_reads_nothing_is_dropped_and_each_event_is_either_written_or_counted() {
    let (node, hub) = hub();
    let (peer, dropped) = connect(&hub, "x");
    (0..1000).for_each(|_| node.publish("e", Digest::default(), &[0; 4096]));
    assert!(dropped.join().unwrap().contains("it read nothing"));
    let written = std::iter::from_fn(|| receive(&peer).ok()).count() as u64;
    assert!(written < 1000);
    assert_eq!(written + node.losses_and_disagreements().0, 1000);
}

#[test]
fn events_past_the_backlog_and_those_for_a_peer_that_never_starts_are_counted() {
    let (node, hub) = hub();
    let connection = hub.expect("x");
    (0..MAX_BACKLOG + 3).for_each(|_| node.publish("e", Digest::default(), &[]));
    assert_eq!(node.losses_and_disagreements().0, 3);
    assert_eq!(call(&node, "x").recv(), Ok(Status::QUEUE_FULL));
    hub.mark_down("x", &connection);
    assert_eq!(node.losses_and_disagreements().0, MAX_BACKLOG as u64 + 3);
}

#[test]
fn each_pool_shares_its_calls_whatever_goes_to_the_other() {
    let (node, hub) = hub();
    let peers = ["a/0", "a/1", "b/0", "b/1"].map(|address| connect(&hub, address).0);
    let _pending = ["a", "b", "a", "b"].map(|pool| call(&node, pool));
    for peer in peers {
        peer.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let payload = receive(&peer).unwrap();
        assert!(matches!(decode(&payload), Ok(Envelope { body: Body::Call { .. }, .. })));
    }
}

#[test]
fn what_crosses_between_machines_is_encoded_as_ever() {
    let signature = Signature { remote: true, ..Item::unary::<u8, String>("").signature };
    let (digest, raw) = (plugyard_runtime::digest(&signature).unwrap(), Raw(&[0]));
    let term = RemoteItem::new(Some("a"), "A.b", digest, "b");
    let today = [
        Body::Event {
            number: 1,
            name: "A.on_b",
            digest: digest.shapes,
            details: None,
            arguments: raw,
        },
        Body::Call { id: 1, method: term.clone(), arguments: raw, chain: None, timeout: None },
        Body::Reply { id: 1, status: 0, reply: raw, origin: None },
        Body::Terms { terms: vec![term], is_new: true },
    ];
    let frame = |body| super::frame(&Envelope { from: "main", to: "pool/1", body });
    let today = today.map(|body| frame(body).unwrap().escape_ascii().to_string());
    let promised = std::fs::read_to_string("../../loader-tests/samples/envelopes.txt").unwrap();
    assert_eq!(today[..], Vec::from_iter(promised.lines()));
}

#[test]
fn types_of_one_shape_are_told_apart_by_their_attributes() {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Whole {
        name: String,
    }
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Sparse {
        #[serde(default, skip_serializing_if = "String::is_empty")]
        name: String,
    }
    let digest = |own| plugyard_runtime::digest(&Signature { remote: true, ..own }).unwrap();
    let [whole, sparse] = [Signature::of::<Whole>(), Signature::of::<Sparse>()].map(digest);
    assert!(whole.shapes == sparse.shapes && !whole.matches(sparse));
    assert!(whole.matches(Digest { details: None, ..sparse }));
}
