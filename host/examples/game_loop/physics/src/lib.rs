//! The physics of the game. Change it while the game runs.

#[path = "../../contract.rs"]
mod contract;

use contract::{Particle, Physics};
use plugyard_api::prelude::*;

const GRAVITY: f32 = 9.81;

/// How much of its speed a particle keeps when it hits the ground.
const BOUNCE: f32 = 1.0;

struct Gravity;

#[plugin(provides(Physics))]
impl Feature for Gravity {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self)
    }
}

impl Physics for Gravity {
    fn step(&mut self, particles: &mut [Particle], seconds: f32) {
        for particle in particles {
            particle.speed -= GRAVITY * seconds;
            particle.height += particle.speed * seconds;
            if particle.height < 0.0 {
                (particle.height, particle.speed) = (0.0, -BOUNCE * particle.speed);
            }
        }
    }
}
