//! A fixed-rate game loop that owns the thread, and gives the host a slice of each frame.
//!
//! `cargo run --no-default-features --example game_loop [FOLDER]`

use std::time::{Duration, Instant};

use plugyard::{Flow, Host};
use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};

const FRAME: Duration = Duration::from_micros(16_667);

/// The game's own life cycle. Mods would get it from a contract crate.
#[events]
trait GameEvents {
    fn on_frame(&mut self, seconds: f32);
}

#[service]
trait World {
    fn height(&self) -> f32;
}

/// Linked into the game. Built as a `cdylib`, the same source would run from a folder.
#[derive(Serialize, Deserialize)]
struct Ball {
    height: f32,
    speed: f32,
    gravity: f32,
}

#[plugin(id = "ball", listens(GameEvents), provides(World), keep_state)]
impl Feature for Ball {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        Ok(Self { height: 1.0, speed: 0.0, gravity: cx.context().get("world.gravity")? })
    }
}

impl GameEvents for Ball {
    fn on_frame(&mut self, seconds: f32) {
        self.speed -= self.gravity * seconds;
        self.height += self.speed * seconds;
    }
}

impl World for Ball {
    fn height(&self) -> f32 {
        self.height
    }
}

fn main() -> Result {
    let mut builder = Host::builder().context("world.gravity", 9.81).feature::<Ball>();
    if let Some(mods) = std::env::args_os().nth(1) {
        builder = builder.folder(mods).watch();
    }
    let mut host = builder.start()?;
    let world = host.service::<dyn World>()?;

    let (start, mut frames) = (Instant::now(), 0);
    while world.height()? > 0.0 && host.pump(FRAME / 4)? != Flow::Exit {
        host.cx().dispatch_on_frame(FRAME.as_secs_f32())?;
        frames += 1;
        std::thread::sleep((FRAME * frames).saturating_sub(start.elapsed()));
    }
    println!("the ball landed after {frames} frames");
    Ok(())
}
