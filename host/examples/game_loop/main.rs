//! A fixed-rate game loop that owns the thread, and gives the host a slice of each frame. The game
//! owns the particles, and lends them to a plugin for each step.
//!
//! Run it with `cargo run --example game_loop [FRAMES]`. Then edit `physics/src/lib.rs` and save: the
//! particles go on from where they were, under the new rules.

mod contract;

use std::time::{Duration, Instant};

use contract::{Particle, Physics};
use plugyard::{Flow, Host};
use plugyard_api::prelude::*;

const FRAME: Duration = Duration::from_micros(16_667);

const PARTICLES: usize = 100_000;

fn main() -> Result {
    let frames = std::env::args().nth(1).map_or(Ok(u32::MAX), |frames| frames.parse())?;
    let physics = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/game_loop/physics");
    let mut host = Host::builder().rebuild_on_save(physics).start()?;
    let physics = host.service::<dyn Physics>()?;

    let heights = (1..=PARTICLES).map(|at| 10.0 * at as f32 / PARTICLES as f32);
    let mut particles = Vec::from_iter(heights.map(|height| Particle { height, speed: 0.0 }));
    let start = Instant::now();
    for frame in 1..=frames {
        if host.pump(FRAME / 4)? == Flow::Exit {
            break;
        }
        // A mistake in the physics costs a frame, and not the game.
        if let Err(error) = physics.step(&mut particles, FRAME.as_secs_f32()) {
            eprintln!("{error}");
        }
        if frame % 30 == 0 {
            let mean =
                particles.iter().map(|particle| particle.height).sum::<f32>() / PARTICLES as f32;
            println!("frame {frame}: the mean height is {mean:.1} m");
        }
        std::thread::sleep((FRAME * frame).saturating_sub(start.elapsed()));
    }
    Ok(())
}
