//! The types that some rows have for an item. Plugins that were built on different days may have others.

use std::cell::RefCell;

use plugyard_protocol::Shape;
use plugyard_protocol::compat::{Difference, Part, Types, first_misfit};
use plugyard_protocol::messages::Signature;

use crate::item::digest;

/// How many signatures of other environments are remembered to fit.
const REMEMBERED: usize = 16;

/// All rows of an item that have the same signature share one, so they need not be compared.
pub(crate) struct Version {
    pub(crate) types: Types,
    /// Of its types, if they are marked remote.
    pub(crate) digest: Option<u64>,
    /// Whether they are, and hold a `Handler` all the same. Then nothing is taken from elsewhere.
    pub(crate) holds_handler: bool,
    accepted: RefCell<Vec<Signature>>,
}

impl Version {
    pub(crate) fn new(signature: Signature) -> Self {
        Self {
            digest: digest(&signature),
            holds_handler: signature.remote && !signature.places(Shape::is_handler).is_empty(),
            types: signature.into(),
            accepted: RefCell::default(),
        }
    }

    pub(crate) fn signature(&self) -> &Signature {
        self.types.signature()
    }

    /// Why a feature in another environment cannot take `part` with one that has these types.
    pub(crate) fn misfit_with(&self, part: Part, theirs: &Signature) -> Option<Difference> {
        let accepted = &mut *self.accepted.borrow_mut();
        if accepted.contains(theirs) {
            return None;
        }
        let differences = part.compare(&theirs.clone().into(), part.counterpart(), &self.types);
        let misfit = first_misfit(differences);
        if misfit.is_none() {
            accepted.truncate(REMEMBERED - 1);
            accepted.insert(0, theirs.clone());
        }
        misfit
    }
}
