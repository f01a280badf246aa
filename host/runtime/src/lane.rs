//! The parts of the lane that belong to rows. A slot points at a method for exactly as long as the table has
//! that method.

use std::rc::Rc;
use std::sync::Arc;

use plugyard_abi::lane::{Abilities, Callee, Frames, OwnedOutlet, OwnedSlot};
use plugyard_loader::activity::{CURRENT, Label};

/// The way by which a row's owner calls or dispatches without entering the host.
pub(crate) enum Way {
    /// A client's.
    Slot(Rc<OwnedSlot>, Arc<Frames<Label>>),
    /// A sender's.
    Outlet(Rc<OwnedOutlet>),
}

impl Way {
    pub(crate) fn lead_to(
        &self,
        callee: Rc<impl Callee>,
        label: &'static Label,
        abilities: Abilities,
    ) {
        if let Self::Slot(slot, frames) = self {
            slot.open(callee, label, (frames, &CURRENT), abilities);
        }
    }

    /// Closes it, so that the plugin uses the port instead. A closed outlet never opens again.
    pub(crate) fn close(&self) {
        match self {
            Self::Slot(slot, _) => drop(slot.close()),
            Self::Outlet(outlet) => outlet.close(),
        }
    }
}
