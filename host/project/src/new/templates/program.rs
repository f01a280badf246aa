//! A program that runs the plugins in `./plugins`.

use plugyard::Host;
use plugyard_api::prelude::*;

/// Plugins add their commands here. Move this to a contract crate, for them to share.
const COMMANDS: MapSlot<String, Handler<String, String>> = MapSlot::new("commands");

fn main() -> Result {
    let host = Host::builder()
        .program(env!("CARGO_PKG_NAME"), env!("CARGO_PKG_VERSION"))
        .setup(|cx| Ok(COMMANDS.declare(cx)?))
        .search_path(["plugins"])
        .start()?;
    for skipped in host.status().skipped {
        eprintln!("{skipped}");
    }

    let input = std::env::args().nth(1).unwrap_or_default();
    if input == "--interface" {
        println!("{}", host.interface());
        return Ok(());
    }
    for (name, command) in COMMANDS.entries(host.cx())? {
        match command.call(host.cx(), &input) {
            Ok(output) => println!("{name}: {output}"),
            Err(error) => eprintln!("{name}: {}", error.summary()),
        }
    }
    Ok(())
}
