//! The thread that does the disk work.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use plugyard_common::problem::as_path;
use plugyard_common::sync::lock;
use plugyard_common::{AsProblem, Problem};
use serde::Serialize;

use super::file;

#[derive(Clone)]
pub(super) enum Change {
    Write(Arc<[u8]>),
    SetAside,
}

/// What is yet to be done to each file, in order. A change stays here until it has succeeded.
type Pending = Mutex<BTreeMap<PathBuf, VecDeque<Change>>>;

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
pub(super) enum StateError<'a> {
    #[error("state cannot be written to {}: {error}\nnote: the file keeps its last good value", file.display())]
    StateNotWritten {
        #[serde(serialize_with = "as_path")]
        file: &'a Path,
        error: String,
    },
    #[error(
        "the last state of {feature} cannot be saved: {error}\nnote: its file keeps its last good value"
    )]
    StateNotSaved { feature: &'a str, error: String },
}

impl AsProblem for StateError<'_> {}

/// The way to the thread, which ends when the last of these is dropped.
#[derive(Clone)]
pub(crate) struct Writer {
    pending: Arc<Pending>,
    /// Each asks for one pass over the files, and is dropped after it.
    requests: Sender<Sender<()>>,
}

impl Writer {
    /// `on_pass` is told after each pass why some file is behind, if one is.
    pub(super) fn start(
        mut on_pass: impl FnMut(Option<Problem>) + Send + 'static,
    ) -> io::Result<Self> {
        let (pending, (requests, received)) = (Arc::<Pending>::default(), unbounded());
        let mut disk = Disk { pending: pending.clone(), checksums: HashMap::new() };
        thread::Builder::new().name("state".to_owned()).spawn(move || {
            while let Ok(first) = received.recv() {
                let _waiting = (first, Vec::from_iter(received.try_iter().take(received.len())));
                on_pass(disk.catch_up());
            }
        })?;
        Ok(Self { pending, requests })
    }

    /// A value replaces one that is still waiting, so a slow disk makes nothing pile up.
    pub(super) fn push(&self, file: PathBuf, change: Change) {
        let mut pending = lock(&self.pending);
        let changes = pending.entry(file).or_default();
        changes.pop_back_if(|last| matches!((last, &change), (Change::Write(_), Change::Write(_))));
        changes.push_back(change);
    }

    /// The latest change to the file that is yet to be made.
    pub(super) fn latest(&self, file: &Path) -> Option<Change> {
        lock(&self.pending).get(file)?.back().cloned()
    }

    /// Asks the thread to try every pending change now. The returned channel disconnects once it has.
    pub(crate) fn flush(&self) -> Receiver<()> {
        let (request, done) = bounded(0);
        drop(self.requests.send(request));
        done
    }

    /// Tries once more, and gives up on what is left.
    pub(super) fn close(&self) {
        let _ = self.flush().recv();
        lock(&self.pending).clear();
    }
}

struct Disk {
    pending: Arc<Pending>,
    /// Of what has last been written to each file.
    checksums: HashMap<PathBuf, blake3::Hash>,
}

impl Disk {
    fn catch_up(&mut self) -> Option<Problem> {
        let (files, mut problem) = (lock(&self.pending).clone(), None);
        for (file, changes) in files {
            let last_drop = changes.iter().rposition(|change| matches!(change, Change::SetAside));
            let outcome = changes.iter().enumerate().try_for_each(|(position, change)| {
                match self.make(&file, change) {
                    // A value that is to be dropped anyway must not keep the file from being set aside.
                    Err(_) if matches!(change, Change::Write(_)) && Some(position) < last_drop => {}
                    outcome => outcome?,
                }
                self.forget(&file, change);
                io::Result::Ok(())
            });
            if let Err(error) = outcome {
                let error = StateError::StateNotWritten { file: &file, error: error.to_string() };
                problem.get_or_insert(error.to_problem());
            }
        }
        problem
    }

    fn make(&mut self, file: &Path, change: &Change) -> io::Result<()> {
        let earlier = self.checksums.remove(file);
        match change {
            Change::Write(payload) => {
                let checksum = blake3::hash(payload);
                if earlier != Some(checksum) || !file.exists() {
                    file::write(file, payload, checksum)?;
                }
                self.checksums.insert(file.to_owned(), checksum);
            }
            Change::SetAside => {
                if let Some(new) = file::set_aside(file)? {
                    log::warn!(target: "plugyard", "the state in {} is dropped, and kept as {}", file.display(), new.display());
                }
            }
        }
        Ok(())
    }

    fn forget(&self, file: &Path, change: &Change) {
        let mut pending = lock(&self.pending);
        let Some(changes) = pending.get_mut(file) else { return };
        // A newer value may have taken its place meanwhile.
        changes.pop_front_if(|first| match (first, change) {
            (Change::Write(first), Change::Write(made)) => Arc::ptr_eq(first, made),
            (first, made) => matches!((first, made), (Change::SetAside, Change::SetAside)),
        });
        if changes.is_empty() {
            pending.remove(file);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn changes_wait_in_order_while_they_fail_and_an_equal_value_is_not_written_again() {
        let (folder, (tell, problems)) = (tempfile::tempdir().unwrap(), unbounded());
        let [file, obstacle, old] = ["a", "a.new", "a.1.old"].map(|name| folder.path().join(name));
        let writer = Writer::start(move |problem| tell.send(problem).unwrap()).unwrap();
        let write = |text: &str| writer.push(file.clone(), Change::Write(text.as_bytes().into()));
        let succeeds = || {
            let _ = writer.flush().recv();
            problems.recv().unwrap().is_none()
        };
        let text = |file| String::from_utf8(file::read(file).unwrap().unwrap()).unwrap();
        write("first");
        assert!(succeeds());
        fs::create_dir(&obstacle).unwrap();
        write("first");
        assert!(succeeds());
        write("second");
        assert!(!succeeds() && text(&file) == "first");
        write("third");
        writer.push(file.clone(), Change::SetAside);
        write("fresh");
        assert!(!succeeds() && !file.exists());
        fs::remove_dir(&obstacle).unwrap();
        assert!(succeeds() && writer.latest(&file).is_none());
        assert_eq!([text(&old), text(&file)], ["first", "fresh"]);
    }
}
