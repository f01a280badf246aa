//! How soon a replaced library answers, and what watching for that costs.

use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use bench_contract::Tally;
use plugyard::Host;
use plugyard_api::Result;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::floor;
use crate::race::{Race, milliseconds, verify};
use crate::stage::{Running, Stage, printed};

const FILE: &str = "liblistener.so";
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) fn one(stage: &Stage) -> Result<Race<'_>> {
    let peer = |debounce: &'static str| {
        move || {
            let (folder, aside) = (stage.listeners(1)?, stage.empty_folder()?);
            let next = stage.listener.put_build(&aside, 1)?;
            printed(stage.rust_peer("reload", &[&folder, &debounce, &next]))()
        }
    };
    Ok(Race::new("Rename to new code answering", "ms", 21)
        .with("Plugyard", watching(stage, 1)?)
        .with("inotify, copy, dlopen", bare(stage)?)
        .with("hot-lib-reloader", peer("default"))
        .with("with a 1 ms debounce", peer("1"))
        .within(3.0))
}

pub(crate) fn at_scale(stage: &Stage) -> Result<Race<'_>> {
    Ok(Race::new("One reload among 1,000", "ms", 21)
        .with("Plugyard", watching(stage, 1_000)?)
        .with("among 100", watching(stage, 100)?)
        .within(10.0))
}

/// Replaces the listener that all the others depend on.
fn watching(stage: &Stage, count: usize) -> Result<impl FnMut() -> Result<f64>> {
    let (folder, aside) = (stage.listeners(count)?, stage.empty_folder()?);
    let (wake, woken) = mpsc::channel();
    let builder = Host::builder().folder(&folder).watch().strict();
    let mut host = builder.on_wake(move || _ = wake.send(())).start()?;
    let (tally, mut build) = (host.service_of::<dyn Tally>("listener")?, 0);
    Ok(move || {
        build += 1;
        let next = stage.listener.put_build(&aside, build)?;
        host.run_until_idle()?;
        woken.try_iter().for_each(drop);
        let time = milliseconds(|| {
            fs::rename(&next, folder.join(FILE))?;
            while tally.build()? != build {
                woken.recv_timeout(PATIENCE)?;
                host.pump(Duration::ZERO)?;
            }
            Ok(())
        });
        verify(tally.add(1, 0)?, build).and(time)
    })
}

fn bare(stage: &Stage) -> Result<impl FnMut() -> Result<f64>> {
    let (folder, aside) = (stage.listeners(1)?, stage.empty_folder()?);
    let watcher = inotify::init(CreateFlags::CLOEXEC)?;
    inotify::add_watch(&watcher, &folder, WatchFlags::MOVED_TO)?;
    let mut build = 0;
    Ok(move || {
        build += 1;
        let (next, copy) =
            (stage.listener.put_build(&aside, build)?, aside.join(build.to_string()));
        milliseconds(|| {
            fs::rename(&next, folder.join(FILE))?;
            rustix::io::read(&watcher, &mut [0; 4096])?;
            fs::copy(folder.join(FILE), &copy)?;
            verify(floor::build(&copy)?, build)
        })
    })
}

pub(crate) fn idle(stage: &Stage) -> Result<Race<'_>> {
    let peer = |debounce: &'static str| {
        move || {
            let mut peer = stage.rust_peer("idle", &[&stage.listeners(1)?, &debounce]);
            wake_ups(&mut Running(peer.stdin(Stdio::piped()).spawn()?).0)
        }
    };
    Ok(Race::new("Wake-ups of an idle host with its watcher", "a second", 1)
        .with("Plugyard", || {
            let (mut host, _) = Running::host(&mut stage.plugyard("run", stage.listeners(1)?))?;
            wake_ups(&mut host.0)
        })
        .with("hot-lib-reloader", peer("default"))
        .with("with a 1 ms debounce", peer("1")))
}

/// Counts how often any thread of the child goes back to sleep, once it has had time to settle.
fn wake_ups(child: &mut Child) -> Result<f64> {
    const SPELL: Duration = Duration::from_secs(5);
    let threads = format!("/proc/{}/task", child.id());
    thread::sleep(SPELL);
    let before = switches(threads.as_ref())?;
    thread::sleep(2 * SPELL);
    match child.try_wait()? {
        Some(status) => Err(format!("it has ended, with {status}").into()),
        None => Ok((switches(threads.as_ref())? - before) / (2 * SPELL).as_secs_f64()),
    }
}

fn switches(threads: &Path) -> Result<f64> {
    let of_thread = |thread: std::io::Result<fs::DirEntry>| {
        let status = fs::read_to_string(thread?.path().join("status"))?;
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        Ok(count.ok_or("the kernel counts no switches")?.trim().parse::<f64>()?)
    };
    fs::read_dir(threads)?.map(of_thread).sum()
}
