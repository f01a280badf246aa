//! How the program around a host takes part with no feature of its own.

use std::rc::Rc;

use plugyard_abi::Callback;
use plugyard_protocol::messages::Request;

use super::cell::FeatureCell;
use super::{Events, Registrar, answer};
use crate::{Caller, Cx, Error, Result};

/// Registers something, each time that the program is set up.
pub type Step = Box<dyn Fn(&Cx) -> Result>;

/// Registers `value` as the implementation of a contract. The value outlives each setup.
pub fn answered_by<T: 'static>(
    value: T,
    register: fn(&mut Registrar<T>) -> Result<(), Error>,
) -> Step {
    let cell = Rc::new(FeatureCell::new(Some(value)));
    Box::new(move |cx| Ok(register(&mut Registrar::new(cx.clone(), cell.clone()))?))
}

/// Declares the types of the events `E`.
pub fn emits<E: Events + ?Sized>() -> Step {
    let mut events = Vec::new();
    E::collect(&mut events);
    Box::new(move |cx| Ok(cx.declare_events(&events)?))
}

/// Registers what `request` names, for a stand-in that has no types of its own. Each call of it ends with `outcome`.
pub fn stand_in(
    cx: &Cx,
    request: &Request<'_>,
    outcome: Option<Result<(), Error>>,
) -> Result<(), Error> {
    let callback =
        outcome.map(|outcome| Callback::new(move |_, reply| answer(reply, |_| outcome.clone())));
    cx.link().register(request, callback).map(drop)
}
