//! Reads what this process and its children write to standard error.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use super::descriptors::replace_stderr;

/// A longer line is split.
const MAX_LINE: u64 = 1 << 20;

/// A marker that ends a line. The reader counts it, which shows that it has read this far.
const MARK: &[u8] = b"\0flush\0\n";

/// How many milliseconds to wait for that. A thread that has crashed may hold a lock that the reader needs.
const FLUSH_MILLIS: usize = 1_000;

static IS_CAPTURED: AtomicBool = AtomicBool::new(false);
static MARKS_READ: AtomicUsize = AtomicUsize::new(0);

/// Gives each line to `on_line`, on a thread, and returns what standard error was before.
pub fn capture(on_line: fn(&str)) -> io::Result<File> {
    let (reader, writer) = io::pipe()?;
    thread::Builder::new().name("stderr".to_owned()).spawn(move || {
        let (mut reader, mut line) = (BufReader::new(reader), Vec::new());
        while (&mut reader).take(MAX_LINE).read_until(b'\n', &mut line).is_ok_and(|len| len > 0) {
            let text = String::from_utf8_lossy(line.strip_suffix(MARK).unwrap_or(&line));
            Some(text.trim_end()).filter(|text| !text.is_empty()).inspect(|text| on_line(text));
            MARKS_READ.fetch_add(usize::from(line.ends_with(MARK)), Ordering::Release);
            line.clear();
        }
    })?;
    let original = replace_stderr(writer)?;
    IS_CAPTURED.store(true, Ordering::Release);
    Ok(original)
}

/// Waits until all that has been written has been dealt with.
pub fn flush() {
    flush_by(|mark| drop(io::stderr().write_all(mark)));
}

/// The same for a signal handler, if `write` is fit for one.
pub(super) fn flush_by(write: impl FnOnce(&[u8])) {
    if IS_CAPTURED.load(Ordering::Acquire) {
        let earlier = MARKS_READ.load(Ordering::Acquire);
        write(MARK);
        let waits = (0..FLUSH_MILLIS).take_while(|_| MARKS_READ.load(Ordering::Acquire) == earlier);
        waits.for_each(|_| thread::sleep(Duration::from_millis(1)));
    }
}
