//! Trouble is never taken for absence, or for success.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

use crate::support::*;

#[test]
fn a_folder_that_cannot_be_read_keeps_its_plugins_and_is_read_again_later() {
    let yard = Yard::new([probe("a"), probe("b").requires("f")]);
    yard.put_as("fixtures/inner/f.so", probe("f"));
    let host = yard.run();
    yard.take();
    let usual = getrlimit(Resource::Nofile);
    let limit = |current| prlimit(Some(host.pid()), Resource::Nofile, Rlimit { current, ..usual });
    limit(Some(3)).unwrap();
    yard.put(probe("c"));
    host.wait_for_log("it cannot be read: Too many open files");
    // A missing file is given 250 ms to return.
    let since = std::time::Instant::now();
    host.wait_until(|| since.elapsed().as_millis() > 400);
    limit(usual.current).unwrap();
    host.wait_for_log("started c");
    assert_eq!(yard.take(), "c:setup");
    assert_eq!(host.status()["skipped"], json!([]));
}

#[test]
fn a_folder_is_followed_when_it_is_made_again_while_a_process_is_still_in_its_old_parent() {
    let yard = Yard::new([probe("a")]);
    yard.shell("mkdir dist; cp -r plugins dist");
    let host = yard.spawn(yard.command("run dist/plugins")).booted();
    let mut shell = Command::new("cat");
    let mut shell = shell.current_dir(yard.path("dist")).stdin(Stdio::piped()).spawn().unwrap();
    fs::remove_dir_all(yard.path("dist/plugins")).unwrap();
    host.wait_for_log("stopped a");
    yard.shell("rmdir dist; mkdir dist; cp -r plugins dist");
    host.wait_for_log("started a");
    shell.wait().unwrap();
}

#[test]
fn a_result_that_cannot_be_written_is_a_failure_unless_its_reader_has_gone() {
    let yard = Yard::new([probe("a")]);
    let _host = yard.run();
    for words in ["status --json", "call a count", "graph plugins", "completions bash", "--help"] {
        let full = File::options().write(true).open("/dev/full").unwrap();
        let lost = Output::of(yard.command(words).stdout(full)).exited(1);
        assert_has(lost.stderr, ["the result cannot be written: No space left on device"]);
        let (_, closed) = std::io::pipe().unwrap();
        Output::of(yard.command(words).stdout(closed)).exited(0);
    }
}
