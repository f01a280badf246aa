//! Steps a simulation.

use bench_contract::Simulation;
use plugyard_api::prelude::*;

struct Stepper;

#[plugin(id = "stepper", provides(Simulation))]
impl Feature for Stepper {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self)
    }
}

impl Simulation for Stepper {
    fn step(&mut self, values: &mut [f32], by: f32) {
        bench_contract::step(values, by);
    }

    fn step_by_value(&mut self, mut values: Vec<f32>, by: f32) -> Vec<f32> {
        bench_contract::step(&mut values, by);
        values
    }
}
