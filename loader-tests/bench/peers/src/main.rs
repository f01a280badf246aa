//! The benchmark's work, done with other libraries. Each run checks its work and prints one sample.

mod wasm;

use std::error::Error;
use std::io::Read;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use abi_stable::library::RawLibrary;
use adder::AnyTally;
use bevy_ecs::prelude::*;
use hot_lib_reloader::LibReloader;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    let arguments = Vec::from_iter(env::args().skip(1));
    let sample = match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["observers", listeners] => observers(listeners.parse()?),
        ["trait-object"] => trait_object()?,
        ["wasm-call"] => wasm::call()?,
        ["wasm-step"] => wasm::step()?,
        ["reload", folder, debounce, next] => reload(folder, debounce, next)?,
        ["idle", folder, debounce] => {
            let _watching = reloader(folder, debounce)?;
            return Ok(io::stdin().read_to_end(&mut Vec::new()).map(drop)?);
        }
        _ => return Err("this is run by `scripts/bench`".into()),
    };
    println!("{sample}");
    Ok(())
}

/// Runs `work` for each number up to `count`, once to warm up and once against the clock.
fn nanoseconds_each(count: u64, mut work: impl FnMut(u64)) -> f64 {
    (0..count).for_each(&mut work);
    let start = Instant::now();
    (0..count).for_each(work);
    start.elapsed().as_secs_f64() * 1e9 / count as f64
}

fn observers(listeners: usize) -> f64 {
    const COUNT: u64 = 256_000;

    #[derive(Event)]
    struct Tick(u64, u64);

    let mut world = World::new();
    let totals = &*Vec::from_iter((0..listeners).map(|_| AtomicU64::new(0))).leak();
    for total in totals {
        // A plain load and store, as on a listener's own field.
        world.add_observer(move |tick: On<Tick>| {
            total.store(total.load(Ordering::Relaxed) + tick.0 + tick.1, Ordering::Relaxed);
        });
    }
    let each = nanoseconds_each(COUNT, |n| world.trigger(Tick(n, 1)));
    assert!(totals.iter().all(|total| total.load(Ordering::Relaxed) == COUNT * (COUNT + 1)));
    each
}

fn trait_object() -> Result<f64> {
    const COUNT: u64 = 2_000_000;
    let library = RawLibrary::load_at(&env::current_exe()?.with_file_name("libadder.so"))?;
    // SAFETY: that is the function's type, and the library outlives the object.
    let mut tally = unsafe { library.get::<extern "C" fn() -> AnyTally>(b"new_tally\0") }?();
    let each = nanoseconds_each(COUNT, |n| _ = tally.add(n, 1));
    assert_eq!(tally.add(0, 0), COUNT * (COUNT + 1));
    Ok(each)
}

fn reloader(folder: &str, debounce: &str) -> Result<LibReloader> {
    Ok(LibReloader::new(
        folder,
        "listener",
        debounce.parse().ok().map(Duration::from_millis),
        None,
    )?)
}

fn reload(folder: &str, debounce: &str, next: &str) -> Result<f64> {
    let mut reloader = reloader(folder, debounce)?;
    let changes = reloader.subscribe_to_file_changes();
    // Its watcher starts on another thread, and does not say when it is ready.
    thread::sleep(Duration::from_millis(100));
    let start = Instant::now();
    fs::rename(next, format!("{folder}/liblistener.so"))?;
    changes.recv_timeout(Duration::from_secs(10))?;
    reloader.update()?;
    // SAFETY: that is the function's type.
    let build = unsafe { reloader.get_symbol::<extern "C" fn() -> u64>(b"floor_build\0") }?();
    let time = start.elapsed();
    assert_eq!(build, 1);
    Ok(time.as_secs_f64() * 1e3)
}
