//! What a call costs, within a host and into another process.

use std::env;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::Command;

use bench_contract::{Work, sum};
use plugyard_api::Result;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use serde_json::json;

use crate::events::start_pair;
use crate::floor;
use crate::race::{Race, nanoseconds_each, verify};
use crate::stage::{Running, Stage, printed};

const ROUND_TRIPS: u64 = 3_000;

pub(crate) fn direct(stage: &Stage) -> Result<Race<'_>> {
    const COUNT: u64 = 2_000_000;
    let (host, add) = (start_pair(stage)?, floor::adders(&stage.listeners(1)?)?[0]);
    Ok(Race::new("Service call between two plugins", "ns", 21)
        .with("Plugyard", move || Ok(host.service::<dyn Work>()?.call(COUNT)?))
        .with("one C call", move || {
            let mut total = 0;
            nanoseconds_each(COUNT, || {
                verify((0..COUNT).fold(0, |_, n| add(&mut total, n, 1)), sum(COUNT))
            })
        })
        .with("abi_stable", printed(stage.rust_peer("trait-object", &[])))
        .with("wasmtime", printed(stage.rust_peer("wasm-call", &[])))
        .within(3.0))
}

pub(crate) fn forked(stage: &Stage) -> Result<Race<'_>> {
    across_processes(stage, "Call into a forked environment", sched_getaffinity(None)?)
}

pub(crate) fn forked_on_one_core(stage: &Stage) -> Result<Race<'_>> {
    let mut core = CpuSet::new();
    core.set(sched_getcpu());
    across_processes(stage, "The same, all on one core", core)
}

fn across_processes<'a>(stage: &Stage, work: &'static str, cores: CpuSet) -> Result<Race<'a>> {
    let folder = stage.empty_folder()?;
    stage.listener.put(&folder, "listener", json!({"environments": [{"name": "far"}]}))?;
    stage.sender.put(&folder, "sender", json!({}))?;
    let socket = folder.join(".control");
    let mut run = stage.plugyard("run", &folder);
    run.args(["--strict", "--mode", "forked", "--control"]).arg(&socket);
    let host = on(cores, || Running::host(&mut run))?;
    let mut call = stage.plugyard("call", "sender");
    call.args(["call", &format!("[{ROUND_TRIPS}]"), "--control"]).arg(socket);
    let mut call = printed(call);

    let (mut near, far) = UnixStream::pair()?;
    let mut echo = Command::new(env::current_exe()?);
    echo.arg("echo").stdin(OwnedFd::from(far));
    let echo = on(cores, || Ok(Running(echo.spawn()?)))?;
    Ok(Race::new(work, "µs", 21)
        .with("Plugyard", move || {
            let _kept = &host;
            Ok(call()? / 1e3)
        })
        .with("Unix socket ping-pong", move || {
            let _kept = &echo;
            Ok(on(cores, || nanoseconds_each(ROUND_TRIPS, || ping(&mut near)))? / 1e3)
        })
        .within(1.5))
}

/// Runs `work`, and whatever it starts, on these cores.
fn on<T>(cores: CpuSet, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let usual = sched_getaffinity(None)?;
    sched_setaffinity(None, &cores)?;
    let outcome = work();
    sched_setaffinity(None, &usual)?;
    outcome
}

fn ping(stream: &mut UnixStream) -> Result {
    let mut message = [0u8; 64];
    for _ in 0..ROUND_TRIPS {
        stream.write_all(&message)?;
        stream.read_exact(&mut message)?;
    }
    verify(message[0].into(), ROUND_TRIPS % 256)
}

/// The other end of the ping-pong, whose socket is its standard input.
pub(crate) fn echo() -> Result {
    let mut stream = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut message = [0u8; 64];
    while stream.read_exact(&mut message).is_ok() {
        message[0] = message[0].wrapping_add(1);
        stream.write_all(&message)?;
    }
    Ok(())
}
