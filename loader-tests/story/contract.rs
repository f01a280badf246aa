//! What the program `notes` offers to plugins.

use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub struct Note {
    pub text: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NoSuchWord(pub String);

impl std::fmt::Display for NoSuchWord {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "there is no word {}", self.0)
    }
}

pub const COMMANDS: MapSlot<String, Handler<Note, String>> = MapSlot::new("commands");

pub const CLEAN: Hook<String, String> = Hook::new("notes.clean");

#[service]
pub trait Dictionary {
    fn translate(&self, word: &str) -> Result<String>;
}

#[events]
pub trait Progress {
    fn on_done(&mut self, command: &str) {}
}
