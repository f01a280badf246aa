//! Work that has to wait until the main thread is between two events, such as a reload that a feature has
//! asked for.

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
