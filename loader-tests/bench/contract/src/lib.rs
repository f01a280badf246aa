//! What the benchmark's plugins and its driver share.

#![expect(missing_docs, reason = "the contracts are private to the benchmark")]

use std::alloc::System;

use plugyard_api::prelude::*;
use stats_alloc::StatsAlloc;

#[events]
pub trait Ticks {
    fn on_tick(&mut self, a: u64, b: u64);
    fn on_blob(&mut self, blob: &[u8]);
}

#[service(remote)]
pub trait Tally {
    /// Adds both to the total, and returns it.
    fn add(&mut self, a: u64, b: u64) -> u64;
    fn build(&self) -> u64;
    fn allocations(&self) -> usize;
}

/// Each method adds `by` to every value.
#[service]
pub trait Simulation {
    fn step(&mut self, values: &mut [f32], by: f32);
    fn step_by_value(&mut self, values: Vec<f32>, by: f32) -> Vec<f32>;
}

/// Each method does `count` times `(n, 1)`, for `n` from 0, which adds up to [`sum`].
#[service]
pub trait Work {
    fn dispatch(&self, cx: &Cx, count: u64) -> Result;
    fn dispatch_from_a_thread(&self, cx: &Cx, count: u64) -> Result;
    /// Returns the nanoseconds that a call took.
    fn call(&self, count: u64) -> Result<f64>;
    fn allocations(&self) -> usize;
}

/// The plugin and the floor each have a copy of this.
#[inline(never)]
pub fn step(values: &mut [f32], by: f32) {
    values.iter_mut().for_each(|value| *value += by);
}

pub fn sum(count: u64) -> u64 {
    count * (count + 1) / 2
}

/// The listener's file has these bytes, and then the number of its build.
pub const BUILD_MARK: [u8; 8] = *b"\xfebuild#\xfe";

#[global_allocator]
static ALLOCATOR: StatsAlloc<System> = StatsAlloc::system();

/// How often the library or the program that calls this has allocated.
pub fn allocations() -> usize {
    let stats = ALLOCATOR.stats();
    stats.allocations + stats.reallocations
}
