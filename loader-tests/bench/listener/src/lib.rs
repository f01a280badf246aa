//! Adds up what it is told, as a plugin and, for the floors, as plain C functions.

use bench_contract::{BUILD_MARK, Tally, Ticks};
use plugyard_api::prelude::*;

/// The driver makes another build by rewriting the number in a copy of the file.
static BUILD: [[u8; 8]; 2] = [BUILD_MARK, [0; 8]];

struct Listener {
    total: u64,
}

#[plugin(id = "listener", listens(Ticks), provides(Tally), keep_state = total)]
impl Feature for Listener {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self { total: 0 })
    }
}

impl Ticks for Listener {
    fn on_tick(&mut self, a: u64, b: u64) {
        floor_add(&mut self.total, a, b);
    }

    fn on_blob(&mut self, blob: &[u8]) {
        self.total += blob.len() as u64 + u64::from(blob[blob.len() - 1]);
    }
}

impl Tally for Listener {
    fn add(&mut self, a: u64, b: u64) -> u64 {
        floor_add(&mut self.total, a, b)
    }

    fn build(&self) -> u64 {
        floor_build()
    }

    fn allocations(&self) -> usize {
        bench_contract::allocations()
    }
}

#[expect(unsafe_code, reason = "the floors call it by name, which nothing else has")]
#[unsafe(no_mangle)]
extern "C" fn floor_add(total: &mut u64, a: u64, b: u64) -> u64 {
    *total += a + b;
    *total
}

#[expect(unsafe_code, reason = "the floors call it by name, which nothing else has")]
#[unsafe(no_mangle)]
extern "C" fn floor_build() -> u64 {
    u64::from_le_bytes(std::hint::black_box(&BUILD)[1])
}
