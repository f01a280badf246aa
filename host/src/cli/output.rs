//! Everything that the command prints goes through here, so text from a plugin stays text.
//!
//! Colour is dropped for pipes and under `NO_COLOR`. A closed pipe is not an error, since its reader has had
//! enough. Any other failure to write a result fails the command.

use std::fmt::Display;
use std::io::{self, Write as _};
use std::sync::OnceLock;

use anstream::AutoStream;
use anstream::stream::RawStream;
use anstyle::{AnsiColor, Style};
use plugyard_common::text::{escape_json, is_special};
use serde::Serialize;

pub(super) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(super) const DOUBTFUL: Style = AnsiColor::Yellow.on_default().bold();
pub(super) const GOOD: Style = AnsiColor::Green.on_default();
pub(super) const STRONG: Style = Style::new().bold();
pub(super) const FAINT: Style = Style::new().dimmed();

/// Why a result could not be written.
static FAILURE: OnceLock<io::Error> = OnceLock::new();

/// A result.
pub(super) fn out(line: impl Display) {
    note_outcome(write_whole(io::stdout(), line));
}

/// Notes how the writing of a result went.
pub(super) fn note_outcome(written: io::Result<()>) {
    if let Some(error) = written.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        FAILURE.get_or_init(|| error);
    }
}

/// Why some result is lost, if one is.
pub(super) fn failure() -> Option<&'static io::Error> {
    FAILURE.get()
}

/// Anything that is not a result.
pub(super) fn err(line: impl Display) {
    // There is nowhere left to tell of a failure.
    drop(write_whole(io::stderr(), line));
}

/// In one write, since plugins and Cargo write to the same places.
fn write_whole(mut stream: impl RawStream, line: impl Display) -> io::Result<()> {
    let mut text = AutoStream::new(Vec::new(), AutoStream::choice(&stream));
    writeln!(text, "{line}").and_then(|()| stream.write_all(&text.into_inner()))
}

/// A result for programs.
pub(super) fn json(value: &impl Serialize) {
    out(escape_json(&serde_json::to_string_pretty(value).unwrap_or_default()));
}

pub(super) fn error(message: impl Display) {
    if !plugyard::app::log_failure(&message) {
        err(format_args!("{BAD}error{BAD:#}: {}", block(message, 2)));
    }
}

pub(super) fn warning(message: impl Display) {
    err(format_args!("{DOUBTFUL}warning{DOUBTFUL:#}: {}", block(message, 2)));
}

/// Text of any number of lines. Those after the first are indented, so none can pass for ours.
pub(super) fn block(text: impl Display, indent: usize) -> String {
    let lines: Vec<_> = text.to_string().split('\n').map(plain).collect();
    lines.join(&format!("\n{:indent$}", ""))
}

/// Text on one line, with nothing in it that a terminal would obey.
pub(super) fn plain(text: impl Display) -> String {
    let mut safe = String::new();
    for letter in text.to_string().chars() {
        match letter {
            _ if letter != '\t' && is_special(letter) => safe.extend(letter.escape_default()),
            _ => safe.push(letter),
        }
    }
    safe
}

/// Rows of cells, in columns. `style` chooses each cell's colour from its row and column.
pub(super) fn table(rows: &[Vec<String>], style: impl Fn(usize, usize) -> Style) -> Vec<String> {
    let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(plain).collect()).collect();
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(64)
    };
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |(at, row): (usize, &Vec<String>)| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            let (style, width) =
                (style(at, column), if column + 1 == row.len() { 0 } else { width });
            format!("{style}{cell:width$}{style:#}")
        });
        cells.collect::<Vec<_>>().join("  ")
    };
    rows.iter().enumerate().map(line).collect()
}
