//! Keeps the lane in step with the table: a slot leads to a method exactly while the table does.

use std::rc::Rc;
use std::sync::Arc;

use plugyard_abi::Callback;
use plugyard_abi::lane::{Frames, OwnedOutlet, OwnedSlot};
use plugyard_loader::activity::{CURRENT, Label};

/// The part of the lane that belongs to a row.
pub(crate) enum Way {
    /// A client's.
    Slot(Rc<OwnedSlot>, Arc<Frames<Label>>),
    /// A sender's.
    Outlet(Rc<OwnedOutlet>),
}

/// What a slot is to lead to.
pub(crate) struct Callee<T> {
    pub(crate) owner: Rc<T>,
    pub(crate) callback: fn(&T) -> Option<&Callback>,
    pub(crate) label: &'static Label,
    pub(crate) takes_loans: bool,
}

impl Way {
    /// With no callee, a slot leaves its calls to the host. An outlet is closed for good.
    pub(crate) fn lead_to<T: 'static>(&self, callee: Option<Callee<T>>) {
        match (self, callee) {
            (Self::Slot(slot, frames), Some(Callee { owner, callback, label, takes_loans })) => {
                slot.open(owner, callback, label, (frames, &CURRENT), takes_loans);
            }
            (Self::Slot(slot, _), None) => drop(slot.close()),
            (Self::Outlet(outlet), _) => outlet.close(),
        }
    }
}
