//! What is to happen between two events, at the wish of a feature or because of one.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use plugyard_common::Error;
use plugyard_protocol::messages::Order;

use crate::instance::Instance;

pub(crate) enum Deferred {
    Order(Order),
    RunFailed(Weak<Instance>, Error),
}

pub(crate) type DeferredList = Rc<RefCell<Vec<Deferred>>>;
