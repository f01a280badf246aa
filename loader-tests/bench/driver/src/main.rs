//! Measures Plugyard beside its floors and its peers. `scripts/bench` builds all three and runs this.

mod author;
mod boot;
mod calls;
mod events;
mod floor;
mod race;
mod reload;
mod report;
mod stage;
mod steps;
mod waiting;

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use plugyard_api::Result;

use race::Race;
use stage::Stage;

/// Makes a race when its turn comes, so that nothing of one is there during another.
type Entry = fn(&Stage) -> Result<Race<'_>>;

const RACES: [(&str, Entry); 26] = [
    ("step-lent", steps::lent),
    ("step-by-value", steps::by_value),
    ("event-10", events::ten_listeners),
    ("event-1", events::from_a_plugin),
    ("event-blob", events::large),
    ("event-thread", events::from_a_thread),
    ("event-bystanders", events::among_bystanders),
    ("event-allocations", events::allocations),
    ("call", calls::direct),
    ("call-forked", calls::forked),
    ("call-forked-pinned", calls::forked_on_one_core),
    ("await-call", waiting::one_call),
    ("await-memory", waiting::memory),
    ("http", waiting::hello),
    ("boot-time", boot::time),
    ("boot-memory", boot::memory),
    ("boot-first", boot::first_time),
    ("reload", reload::one),
    ("idle", reload::idle),
    ("scale-boot", boot::time_at_scale),
    ("scale-memory", boot::memory_at_scale),
    ("scale-resolution", boot::resolution_at_scale),
    ("scale-reload", reload::at_scale),
    ("author-cold", author::cold_build),
    ("author-size", author::size),
    ("author-save", author::save_to_running),
];

/// Measures Plugyard beside its floors and its peers.
#[derive(Parser)]
#[command(name = "scripts/bench", args_conflicts_with_subcommands = true)]
struct Arguments {
    /// Runs only the rows whose names begin with one of these.
    rows: Vec<String>,
    /// Prints JSON, with every sample, and not a table.
    #[arg(long)]
    json: bool,
    #[command(subcommand)]
    child: Option<Child>,
}

/// The floors that need a process of their own.
#[derive(Subcommand)]
enum Child {
    #[command(hide = true)]
    Echo,
    #[command(hide = true)]
    Dlopen { folder: PathBuf },
}

fn main() -> Result {
    let Arguments { rows, json, child } = Arguments::parse();
    match child {
        Some(Child::Echo) => return calls::echo(),
        Some(Child::Dlopen { folder }) => return floor::open_all(&folder),
        None => {}
    }
    let names = RACES.map(|(name, _)| name);
    if let Some(row) = rows.iter().find(|row| !names.iter().any(|name| name.starts_with(*row))) {
        return Err(format!("no row begins with `{row}`; there are {}", names.join(", ")).into());
    }
    let stage = Stage::new()?;
    let mut outcomes = Vec::new();
    for (name, entry) in RACES {
        if rows.is_empty() || rows.iter().any(|row| name.starts_with(row)) {
            eprintln!("measuring {name}");
            outcomes.push(entry(&stage)?.run(name)?);
        }
    }
    if json { report::json(&outcomes) } else { report::table(&outcomes) }
}
