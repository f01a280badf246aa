//! What awaited calls cost, alone and behind a web server.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use plugyard_api::Result;

use crate::race::Race;
use crate::stage::{Running, Stage, output};

pub(crate) fn one_call(stage: &Stage) -> Result<Race<'_>> {
    let mut host =
        plugyard::Host::builder().folder(stage.folder_of(&["bench_sleeper"])?).strict().start()?;
    Ok(Race::new("Awaited call of an async method", "ns", 21).with("Plugyard", move || {
        Ok(host.call("sleeper", "time", &serde_json::json!([20_000]))?.as_f64().ok_or("no time")?)
    }))
}

/// It counts all that a call takes: a future that awaits it, one that answers it, and that one's timer.
pub(crate) fn memory(stage: &Stage) -> Result<Race<'_>> {
    const CALLS: u64 = 10_000;
    let folder = stage.folder_of(&["bench_sleeper"])?;
    Ok(Race::new("Resident memory for each of 10,000 calls that wait", "bytes", 3).with(
        "Plugyard",
        move || {
            let (host, _log) = start(stage, &folder)?;
            let resident = || -> Result<f64> {
                let status = fs::read_to_string(format!("/proc/{}/status", host.0.id()))?;
                let line = status
                    .lines()
                    .find_map(|line| line.strip_prefix("VmRSS:"))
                    .ok_or("no VmRSS")?;
                Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
            };
            call(stage, &folder, &["sleeper", "time", "[1]"])?;
            let before = resident()?;
            call(stage, &folder, &["sleeper", "begin", &format!("[{CALLS}]")])?;
            Ok(((resident()? - before) / CALLS as f64).round())
        },
    ))
}

pub(crate) fn hello(stage: &Stage) -> Result<Race<'_>> {
    let folder = stage.folder_of(&["http", "hello"])?;
    fs::write(folder.join("default.config.toml"), "http.address = '127.0.0.1:0'")?;
    let host = start(stage, &folder)?;
    let ours: String = serde_json::from_str(&call(stage, &folder, &["http", "address"])?)?;

    let mut axum = Running(stage.program("plain-axum").stderr(Stdio::piped()).spawn()?);
    let mut said = BufReader::new(axum.0.stderr.take().ok_or("it has no log")?).lines();
    let theirs = said.next().ok_or("axum has ended")??.replace("running at ", "");
    Ok(Race::new("`GET /hello` of the example, under `wrk` with 64 connections", "µs", 11)
        .with("Plugyard", move || {
            let _kept = &host;
            microseconds_each(&ours)
        })
        .with("plain axum", move || {
            let _kept = &axum;
            microseconds_each(&theirs)
        })
        .within(1.43))
}

fn start(stage: &Stage, folder: &Path) -> Result<(Running, impl Sized + use<>)> {
    fs::write(folder.join("plugyard.toml"), "stop-timeout = 0.01")?;
    Running::host(
        stage.plugyard("run", folder).args(["--strict", "--control"]).arg(folder.join(".control")),
    )
}

fn call(stage: &Stage, folder: &Path, words: &[&str]) -> Result<String> {
    output(
        stage
            .plugyard("call", words[0])
            .args(&words[1..])
            .arg("--control")
            .arg(folder.join(".control")),
    )
}

/// One second over the number of requests in it.
fn microseconds_each(address: &str) -> Result<f64> {
    let report = output(Command::new("wrk").args([
        "-t1",
        "-c64",
        "-d1s",
        &format!("http://{address}/hello"),
    ]))?;
    let rate =
        report.split_once("Requests/sec:").and_then(|(_, rest)| rest.split_whitespace().next());
    match rate.filter(|_| !report.contains("Socket errors") && !report.contains("Non-2xx")) {
        Some(rate) => Ok(1e6 / rate.parse::<f64>()?),
        None => Err(report.into()),
    }
}
