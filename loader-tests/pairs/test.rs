//! A property test of what fits. The types are generated as source, so serde's own derive is tried.
//!
//! `PLUGYARD_PAIRS=SEED,COUNT` generates others.

use std::fmt::Debug;

use plugyard_protocol::compat::{Types, first_misfit};
use plugyard_protocol::messages::Signature;
use plugyard_protocol::{decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Each value comes with what the reader must make of it, if it can hold it at all. `must_fit` is
/// what the manual's table says, unless the pair has changes that it has no row for.
fn check<W, R>(name: &str, must_fit: Option<bool>, values: Vec<(W, Option<R>)>) -> bool
where
    W: Serialize + DeserializeOwned + Debug,
    R: Serialize + DeserializeOwned + Debug + PartialEq,
{
    let [writer, reader] = [Signature::of::<W>(), Signature::of::<R>()].map(Types::from);
    let misfit = first_misfit(writer.result_for(&reader));
    assert!(must_fit.is_none_or(|must_fit| must_fit == misfit.is_none()), "{name}: {misfit:?}");
    for (value, expected) in values.iter().filter(|_| misfit.is_none()) {
        let read = decode::<R>(&encode(value).unwrap());
        assert!(
            expected.is_some() && read.as_ref().ok() == expected.as_ref(),
            "{name}: {value:?} gave {read:?}, not {expected:?}"
        );
    }
    misfit.is_none()
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[allow(clippy::all, dead_code, reason = "it is generated")]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/pairs.rs"));
}

#[test]
fn a_pair_fits_as_the_table_says_and_then_every_value_arrives_as_it_should() {
    let verdicts = generated::PAIRS.map(|check| check());
    let fitting = verdicts.iter().filter(|&&fits| fits).count();
    println!("{fitting} of {} pairs fit", verdicts.len());
    assert!(fitting > verdicts.len() / 4 && fitting < verdicts.len());
}
