//! The types that some rows have for an item. Plugins that were built on different days may have others.

use std::cell::RefCell;

use plugyard_protocol::compat::{Part, Types, first_misfit};
use plugyard_protocol::messages::Signature;
use plugyard_protocol::{Shape, WordTypes};

use crate::item::{Digest, UNDESCRIBED, digest};

/// How many signatures of other environments are remembered to fit.
const REMEMBERED: usize = 16;

/// All rows of an item that have the same signature share one, so they need not be compared.
pub(crate) struct Version {
    pub(crate) types: Types,
    /// Of its types, if they are marked remote.
    pub(crate) digest: Option<Digest>,
    /// Whether they are, and hold a `Handler` all the same. Then nothing is taken from elsewhere.
    pub(crate) holds_handler: bool,
    pub(crate) words: Option<WordTypes>,
    accepted: RefCell<Vec<Digest>>,
}

impl Version {
    pub(crate) fn new(signature: Signature) -> Self {
        Self {
            digest: digest(&signature),
            holds_handler: signature.remote && !signature.places(Shape::is_handler).is_empty(),
            words: signature.word_types(),
            types: signature.into(),
            accepted: RefCell::default(),
        }
    }

    pub(crate) fn signature(&self) -> &Signature {
        self.types.signature()
    }

    /// Why a feature in another environment cannot take `part` with one that has these types. `theirs`
    /// is what its `digest` stands for, if that is known, and `names` are its name and this side's.
    pub(crate) fn misfit_with(
        &self,
        part: Part,
        digest: Digest,
        theirs: Option<&Signature>,
        names: [&str; 2],
    ) -> Option<String> {
        let Some(theirs) = theirs else {
            let has_same_shapes = self.digest.is_some_and(|own| own.shapes == digest.shapes);
            return (!has_same_shapes).then(|| UNDESCRIBED.to_owned());
        };
        let accepted = &mut *self.accepted.borrow_mut();
        if accepted.contains(&digest) {
            return None;
        }
        let misfit =
            first_misfit(part.compare(&theirs.clone().into(), part.counterpart(), &self.types));
        if misfit.is_none() {
            accepted.truncate(REMEMBERED - 1);
            accepted.insert(0, digest);
        }
        Some(misfit?.explain(names))
    }
}
