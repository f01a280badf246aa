//! The listener, as an abi_stable trait object.

#![allow(non_local_definitions, reason = "abi_stable's macros are older than this lint")]

use abi_stable::sabi_trait;
use abi_stable::sabi_trait::TD_Opaque;
use abi_stable::std_types::RBox;

#[sabi_trait]
pub trait Tally {
    fn add(&mut self, a: u64, b: u64) -> u64;
}

pub type AnyTally = Tally_TO<'static, RBox<()>>;

struct Total(u64);

impl Tally for Total {
    fn add(&mut self, a: u64, b: u64) -> u64 {
        self.0 += a + b;
        self.0
    }
}

#[unsafe(no_mangle)]
extern "C" fn new_tally() -> AnyTally {
    Tally_TO::from_value(Total(0), TD_Opaque)
}
