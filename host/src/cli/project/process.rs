//! Runs Cargo so that neither it nor anything that it starts outlives this process.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

/// Leads a process group, and kills it when its input ends, as it does however this process ends.
/// A group in the background is stopped if it reads the terminal, so that ends it too.
const GUARD: &str = r#"trap 'echo "error: Cargo is asking for input; run cargo fetch first" >&2' TTIN TTOU
read -r _
kill -KILL 0"#;

/// Runs `command`, and calls `finish`, which is to wait for it.
pub(super) fn guarded<T>(
    command: &mut Command,
    finish: impl FnOnce(Child) -> io::Result<T>,
) -> io::Result<T> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", GUARD]).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut guard = shell.process_group(0).spawn()?;
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let outcome = command.process_group(guard.id() as i32).spawn().and_then(finish);
    // What is left after a build is meant to stay, such as the server of a compiler cache.
    guard.kill()?;
    guard.wait()?;
    outcome
}
