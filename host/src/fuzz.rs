//! The parsers that we wrote, for the targets in `loader-tests/fuzz`.

use plugyard_common::json;
use plugyard_protocol::messages::Request;
use plugyard_protocol::{Raw, Shape, decode, encode};

/// A manifest that is accepted is accepted again, unchanged, as `inspect` prints it.
pub fn manifest(bytes: &[u8]) {
    if let Ok(manifest) = plugyard_protocol::manifest::parse(bytes) {
        let printed = serde_json::to_vec(&manifest).expect("a manifest is JSON");
        assert_eq!(plugyard_protocol::manifest::parse(&printed), Ok(manifest));
    }
}

/// Any bytes may be read as any value, as a request, and as a shape with a value to fit to it.
pub fn payload(bytes: &[u8]) {
    drop(json::from_payload(bytes));
    if let Ok(request) = decode::<Request<'_>>(bytes) {
        settles(&request, |bytes| encode(&decode::<Request<'_>>(bytes).ok()?).ok());
    }
    if let Ok((shape, Raw(value))) = decode::<(Shape, Raw<'_>)>(bytes) {
        assert!(shape.difference(&shape).is_none());
        drop((shape.to_string(), json::example(&shape)));
        drop(json::from_payload(value).map(|value| json::conform(&value, &shape).is_ok()));
    }
}

pub use plugyard_cluster::fuzz_frames as frames;

/// What has been decoded once encodes to bytes that a further round trip leaves alone.
fn settles(value: &impl serde::Serialize, again: impl Fn(&[u8]) -> Option<plugyard_abi::Buffer>) {
    if let Ok(bytes) = encode(value) {
        assert_eq!(again(&bytes).as_deref(), Some(&*bytes));
    }
}
