//! What the game and its physics share. A larger game would make a crate of it.

use bytemuck::{Pod, Zeroable};
use plugyard_api::prelude::*;

#[derive(Clone, Copy, Pod, Zeroable, Plain)]
#[repr(C)]
pub(crate) struct Particle {
    pub(crate) height: f32,
    pub(crate) speed: f32,
}

#[service]
pub(crate) trait Physics {
    /// Moves the particles on by this time.
    fn step(&mut self, particles: &mut [Particle], seconds: f32);
}
