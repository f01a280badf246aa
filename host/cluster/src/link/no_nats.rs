//! Takes the place of the client for NATS in a build without that.

use std::sync::Arc;

use plugyard_common::status::EnvironmentStatus;
use plugyard_protocol::BoxError;

use super::node::Node;

pub(crate) enum Nats {}

impl Nats {
    pub(crate) fn join(_: &str, _: &str, _: Arc<Node>) -> Result<Arc<Self>, BoxError> {
        Err("this build lacks the feature `nats`".into())
    }

    pub(crate) fn is_reachable(&self) -> bool {
        match *self {}
    }

    pub(crate) fn peers(&self) -> Vec<EnvironmentStatus> {
        match *self {}
    }

    pub(crate) fn leave(&self) {
        match *self {}
    }
}
