//! A fixed-rate game loop that owns the thread, and gives the host a slice of each frame. The game
//! owns the particles, and lends them to a plugin for each step.
//!
//! `cargo run --no-default-features --example game_loop [FOLDER]`

use std::time::{Duration, Instant};

use bytemuck::{Pod, Zeroable};
use plugyard::{Flow, Host};
use plugyard_api::prelude::*;

const FRAME: Duration = Duration::from_micros(16_667);

const PARTICLES: usize = 100_000;

/// This and the two traits are the game's contract. Mods would get it from a crate.
#[derive(Clone, Copy, Pod, Zeroable, Plain)]
#[repr(C)]
struct Particle {
    height: f32,
    speed: f32,
}

#[events]
trait GameEvents {
    fn on_frame(&mut self, seconds: f32) {}
}

#[service]
trait Physics {
    /// Returns how many particles are still in the air.
    fn step(&mut self, particles: &mut [Particle], seconds: f32) -> usize;
}

/// Linked into the game. Built as a `cdylib`, the same source would run from a folder.
struct Gravity(f32);

#[plugin(id = "gravity", provides(Physics))]
impl Feature for Gravity {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        Ok(Self(cx.context().get("world.gravity")?))
    }
}

impl Physics for Gravity {
    fn step(&mut self, particles: &mut [Particle], seconds: f32) -> usize {
        for particle in particles.iter_mut() {
            particle.speed -= self.0 * seconds;
            particle.height = (particle.height + particle.speed * seconds).max(0.0);
        }
        particles.iter().filter(|particle| particle.height > 0.0).count()
    }
}

fn main() -> Result {
    let mut builder = Host::builder().context("world.gravity", 9.81).feature::<Gravity>();
    if let Some(mods) = std::env::args_os().nth(1) {
        builder = builder.folder(mods).watch();
    }
    let mut host = builder.start()?;
    let physics = host.service::<dyn Physics>()?;

    let heights = (1..=PARTICLES).map(|at| at as f32 / PARTICLES as f32);
    let mut particles = Vec::from_iter(heights.map(|height| Particle { height, speed: 0.0 }));
    let (start, mut frames, mut falling) = (Instant::now(), 0, PARTICLES);
    while falling > 0 && host.pump(FRAME / 4)? != Flow::Exit {
        falling = physics.step(&mut particles, FRAME.as_secs_f32())?;
        host.cx().dispatch_on_frame(FRAME.as_secs_f32())?;
        frames += 1;
        std::thread::sleep((FRAME * frames).saturating_sub(start.elapsed()));
    }
    println!("{PARTICLES} particles landed after {frames} frames");
    Ok(())
}
