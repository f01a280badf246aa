//! A bundle in the making, beside the folder that it is to replace in one step.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use plugyard_api::Error;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use serde_json::Value;

use super::{Bundle, Defaults, FORMAT, MANIFEST, MARKER};
use crate::text::{error, file_name};

/// Removed when dropped. What a killed build leaves is cleared by the next.
pub(crate) struct Draft {
    out: PathBuf,
    /// Holds the new bundle until the exchange, and the old one after it.
    workshop: PathBuf,
    _lock: File,
    files: BTreeMap<PathBuf, String>,
}

impl Draft {
    pub(crate) fn begin(out: &Path) -> Result<Self, Error> {
        check_replaceable(out)?;
        Self::try_to_begin(out).map_err(|error| unwritable(out, &error))
    }

    fn try_to_begin(out: &Path) -> io::Result<Self> {
        let out = out.canonicalize().or_else(|_| std::path::absolute(out))?;
        let workshop = out.with_file_name(format!(".{}.plugyard-draft", file_name(&out)));
        fs::create_dir_all(&workshop)?;
        let lock = File::open(&workshop)?;
        lock.try_lock().map_err(|_| io::Error::other("another build is writing it"))?;
        let draft = Self { out, workshop, _lock: lock, files: BTreeMap::new() };
        drop(fs::remove_dir_all(draft.folder()));
        fs::create_dir(draft.folder())?;
        Ok(draft)
    }

    pub(crate) fn folder(&self) -> PathBuf {
        self.workshop.join("bundle")
    }

    pub(crate) fn add(&mut self, name: &Path, content: &[u8]) -> Result<(), Error> {
        self.write(name, content).map_err(|error| unwritable(&self.out.join(name), &error))?;
        self.files.insert(name.to_owned(), blake3::hash(content).to_string());
        Ok(())
    }

    pub(crate) fn commit(mut self, defaults: Defaults, plan: Value) -> Result<(), Error> {
        // Much may have happened while the crates were compiled.
        let _held = check_replaceable(&self.out)?;
        let bundle =
            Bundle { format: FORMAT, defaults, plan, files: std::mem::take(&mut self.files) };
        let finish = || {
            self.write(Path::new(MARKER), b"")?;
            self.write(
                Path::new(MANIFEST),
                (serde_json::to_string_pretty(&bundle)? + "\n").as_bytes(),
            )?;
            File::open(self.folder())?.sync_all()?;
            if self.out.join(MANIFEST).exists() {
                Ok(renameat_with(CWD, self.folder(), CWD, &self.out, RenameFlags::EXCHANGE)?)
            } else {
                fs::rename(self.folder(), &self.out)
            }
        };
        finish().map_err(|error| unwritable(&self.out, &error))
    }

    fn write(&self, name: &Path, content: &[u8]) -> io::Result<()> {
        let path = self.folder().join(name);
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        let mut file = File::create_new(path)?;
        file.write_all(content)?;
        file.sync_all()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        drop(fs::remove_dir_all(&self.workshop));
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Error {
    error!(Failed, "{} cannot be written: {error}", path.display())
}

/// Only what an earlier build has put there may go. No host starts it until the result is dropped.
fn check_replaceable(out: &Path) -> Result<Option<File>, Error> {
    let shown = out.display();
    match fs::read_dir(out).map(|mut entries| entries.next().is_none()) {
        Ok(true) => return Ok(None),
        Ok(false) => {}
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(unwritable(out, &error)),
    }
    let damaged = |error: Error| {
        let problem = error.to_string();
        let problem = problem.lines().next().unwrap_or_default();
        error!(
            Failed,
            "{problem}, so {shown} is left alone\nhelp: remove it, or name another folder"
        )
    };
    let Some(Bundle { files, .. }) = Bundle::read(out).map_err(damaged)? else {
        return Err(error!(
            Failed,
            "{shown} is not a bundle, so it is left alone\nhelp: name a new or an empty folder"
        ));
    };
    let mut open = vec![PathBuf::new()];
    while let Some(folder) = open.pop() {
        for entry in fs::read_dir(out.join(&folder)).into_iter().flatten().flatten() {
            let name = folder.join(entry.file_name());
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                open.push(name);
            } else if !files.contains_key(&name)
                && name != Path::new(MANIFEST)
                && name != Path::new(MARKER)
            {
                return Err(error!(
                    Failed,
                    "{shown} holds {}, which no build put there\nhelp: move it out, or name another folder",
                    name.display()
                ));
            }
        }
    }
    let held = File::open(out).map_err(|error| unwritable(out, &error))?;
    match held.try_lock() {
        Err(TryLockError::WouldBlock) => Err(error!(
            Failed,
            "a host is running {shown}, so it is left alone\nhelp: stop that host, or name another folder"
        )),
        _ => Ok(Some(held)),
    }
}
