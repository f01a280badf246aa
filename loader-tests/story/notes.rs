//! A program that runs each command of its plugins on its argument.

use notes_contract::*;
use plugyard::{Error, Host};
use plugyard_api::prelude::*;

struct French;

impl Dictionary for French {
    fn translate(&self, word: &str) -> Result<String> {
        match word {
            "tea" => Ok("thé".to_owned()),
            _ => Err(Error::typed(NoSuchWord(word.to_owned())).into()),
        }
    }
}

struct Printer;

impl Progress for Printer {
    fn on_done(&mut self, command: &str) {
        println!("{command} is done");
    }
}

fn main() -> Result {
    let host = Host::builder()
        .program("notes", "0.1.0")
        .setup(|cx| Ok(COMMANDS.declare(cx).and(CLEAN.declare(cx))?))
        .provides::<dyn Dictionary>(French)
        .listens::<dyn Progress>(Printer)
        .search_path(["plugins"])
        .strict()
        .start()?;
    let text = std::env::args().nth(1).unwrap_or_default();
    if text == "--interface" {
        println!("{}", host.interface());
        return Ok(());
    }
    let note = Note { text: CLEAN.waterfall(host.cx(), &text)?, ..Note::default() };
    for (name, command) in COMMANDS.entries(host.cx())? {
        match command.call(host.cx(), &note) {
            Ok(output) => println!("{name}: {output}"),
            Err(error) => {
                let typed = error.downcast::<NoSuchWord>();
                println!("{name}: {} ({:?}, {typed:?})", error.summary(), error.kind());
            }
        }
    }
    Ok(())
}
