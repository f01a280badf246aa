//! What a whole process takes to start many plugins and to end.

use std::collections::HashSet;
use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{env, fs};

use plugyard_api::Result;

use crate::race::{Race, verify};
use crate::stage::{Stage, output};

const ROUNDS: usize = 11;

#[derive(Clone, Copy)]
enum Measure {
    Time,
    Memory,
}

pub(crate) fn time(stage: &Stage) -> Result<Race<'_>> {
    let race = Race::new("Boot of 1,000 plugins, second start, whole process", "ms", ROUNDS);
    beside_dlopen(stage, race.within(2.0), Measure::Time)
}

pub(crate) fn memory(stage: &Stage) -> Result<Race<'_>> {
    beside_dlopen(stage, Race::new("Its peak memory", "MiB", 3).within(1.3), Measure::Memory)
}

pub(crate) fn first_time(stage: &Stage) -> Result<Race<'_>> {
    let folder = stage.listeners(1_000)?;
    Ok(Race::new("The same boot, first start", "ms", 3).with("Plugyard", move || {
        let copies = stage.empty_folder()?;
        let mut run = run(stage, &folder);
        let time = listing(run.arg("--copies").arg(&copies), 1_000, Measure::Time);
        fs::remove_dir_all(copies)?;
        time
    }))
}

pub(crate) fn time_at_scale(stage: &Stage) -> Result<Race<'_>> {
    at_scale(stage, Race::new("Boot of 1,000 plugins", "ms", ROUNDS), run, Measure::Time)
}

pub(crate) fn memory_at_scale(stage: &Stage) -> Result<Race<'_>> {
    at_scale(stage, Race::new("Peak memory with 1,000", "MiB", 3), run, Measure::Memory)
}

pub(crate) fn resolution_at_scale(stage: &Stage) -> Result<Race<'_>> {
    let race = Race::new("Resolution of 1,000, as `plugyard check`", "ms", ROUNDS);
    at_scale(stage, race, |stage, folder| stage.plugyard("check", folder), Measure::Time)
}

fn run(stage: &Stage, folder: &Path) -> Command {
    let mut run = stage.plugyard("run", folder);
    run.args(["--once", "--strict"]);
    run
}

fn beside_dlopen<'a>(stage: &Stage, race: Race<'a>, measure: Measure) -> Result<Race<'a>> {
    let (folder, modules) = (stage.listeners(1_000)?, stage.empty_folder()?);
    output(&mut stage.node_peer("write-features", &[&modules, &"1000"]))?;
    let mut dlopen = Command::new(env::current_exe()?);
    dlopen.arg("dlopen").arg(&folder);
    let (mut run, mut forrest) = (run(stage, &folder), stage.node_peer("boot", &[&modules]));
    let counting = move |command: &mut Command| {
        let (said, sample) = process(command, measure)?;
        verify(said.trim().parse()?, 1_000).and(Ok(sample))
    };
    Ok(race
        .with("Plugyard", move || listing(&mut run, 1_000, measure))
        .with("dlopen and dlsym", move || counting(&mut dlopen))
        .with("ForrestJS", move || counting(&mut forrest)))
}

fn at_scale<'a>(
    stage: &Stage,
    race: Race<'a>,
    command: fn(&Stage, &Path) -> Command,
    measure: Measure,
) -> Result<Race<'a>> {
    let mut many = command(stage, &stage.listeners(1_000)?);
    let mut few = command(stage, &stage.listeners(100)?);
    Ok(race
        .with("Plugyard", move || listing(&mut many, 1_000, measure))
        .with("with 100", move || listing(&mut few, 100, measure))
        .within(10.0))
}

/// Measures a command that is to list `count` listeners.
fn listing(command: &mut Command, count: u64, measure: Measure) -> Result<f64> {
    let (said, sample) = process(command, measure)?;
    let words = said.split([' ', ',', '\n']).filter(|word| word.starts_with("listener"));
    let more = said.split_once(" more").and_then(|(list, _)| list.rsplit(' ').next()?.parse().ok());
    verify(HashSet::<_>::from_iter(words).len() as u64 + more.unwrap_or(0), count).and(Ok(sample))
}

/// All that the command prints, and the sample.
fn process(command: &mut Command, measure: Measure) -> Result<(String, f64)> {
    let run = |command: &mut Command| -> Result<_> {
        let output = command.output()?;
        let said = String::from_utf8([output.stdout, output.stderr].concat())?;
        if output.status.success() { Ok(said) } else { Err(said.into()) }
    };
    match measure {
        Measure::Time => {
            let start = Instant::now();
            Ok((run(command)?, start.elapsed().as_secs_f64() * 1e3))
        }
        // A child of this process would inherit its peak.
        Measure::Memory => {
            let mut time = Command::new("/usr/bin/time");
            time.arg("--format=%M").arg(command.get_program()).args(command.get_args());
            let said =
                run(time.envs(command.get_envs().filter_map(|(key, value)| Some((key, value?)))))?;
            let (said, peak) = said.trim_end().rsplit_once('\n').ok_or("it said nothing")?;
            Ok((said.to_owned(), peak.parse::<f64>()? / 1024.0))
        }
    }
}
