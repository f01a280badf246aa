//! What one step of a simulation costs, when the data is the host's and the code is a plugin's.

use std::cell::RefCell;
use std::hint::black_box;
use std::rc::Rc;

use bench_contract::{Simulation, SimulationClient, step};
use plugyard::Host;
use plugyard_api::Result;

use crate::race::{Race, nanoseconds_each, verify};
use crate::stage::{Stage, printed};

const FLOATS: usize = 600_000;
const STEPS: u64 = 50;

pub(crate) fn lent(stage: &Stage) -> Result<Race<'_>> {
    // Both work on the same memory, since where it lies in the caches matters more than the call does.
    let ((host, client), values) = (start(stage)?, Rc::new(RefCell::new(vec![0.0; FLOATS])));
    let same = values.clone();
    Ok(Race::new("A step over 600,000 lent floats", "µs", 21)
        .with("Plugyard", move || {
            let _kept = &host;
            steps(&mut values.borrow_mut(), |values| Ok(client.step(values, 1.0)?))
        })
        .with("the direct loop", move || {
            steps(&mut same.borrow_mut(), |values| {
                step(values, black_box(1.0));
                Ok(())
            })
        })
        .with("wasmtime, copying in and back", printed(stage.rust_peer("wasm-step", &[])))
        .within(1.05))
}

pub(crate) fn by_value(stage: &Stage) -> Result<Race<'_>> {
    let ((host, client), [mut values, mut own, mut copy]) =
        (start(stage)?, [(); 3].map(|()| vec![0.0; FLOATS]));
    Ok(Race::new("The same as a `Vec<f32>`, by value", "µs", 21)
        .with("Plugyard", move || {
            let _kept = &host;
            steps(&mut values, |values| {
                *values = client.step_by_value(std::mem::take(values), 1.0)?;
                Ok(())
            })
        })
        .with("the loop, and a memcpy in and back", move || {
            steps(&mut own, |values| {
                black_box(&mut copy).copy_from_slice(values);
                step(&mut copy, black_box(1.0));
                black_box(values).copy_from_slice(&copy);
                Ok(())
            })
        })
        .within(3.0))
}

fn start(stage: &Stage) -> Result<(Host, SimulationClient)> {
    let host = Host::builder().folder(stage.folder_of(&["bench_stepper"])?).strict().start()?;
    let client = host.service::<dyn Simulation>()?;
    Ok((host, client))
}

/// The microseconds that each step takes.
fn steps(values: &mut Vec<f32>, mut step: impl FnMut(&mut Vec<f32>) -> Result) -> Result<f64> {
    values.fill(0.0);
    let each = nanoseconds_each(STEPS, || (0..STEPS).try_for_each(|_| step(values)))?;
    verify(values.iter().map(|&value| value as u64).sum(), STEPS * FLOATS as u64)?;
    Ok(each / 1e3)
}
