//! A bundle that is being written, beside the folder that it will replace in one step.
//!
//! A mount point, or a folder whose parent is read-only, cannot be replaced. It is filled file by file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use plugyard_common::text::{file_name, with_slashes};
use plugyard_common::{Error, error};
use plugyard_loader::platform::{Lock, files};
use serde_json::Value;

use super::{Bundle, BundleError, Defaults, FORMAT, MANIFEST, MARKER};

/// The name of a draft that lies inside its bundle, and the end of one that lies beside it.
const DRAFT: &str = ".plugyard-draft";

/// Lists the files that a build may have put into a folder that it has not finished filling.
const UNFINISHED: &str = ".plugyard-unfinished";

/// A file that is being copied in.
const PART: &str = ".plugyard-part";

/// A bundle that is being written. It is removed when this is dropped. What a killed build leaves is cleared
/// by the next.
pub struct Draft {
    out: PathBuf,
    /// Holds the new bundle until the exchange, and the old one after it.
    staging: PathBuf,
    _lock: File,
    files: BTreeMap<PathBuf, String>,
}

impl Draft {
    /// Begins a bundle that is to replace `out`, which is new, empty, or an earlier bundle.
    pub fn begin(out: &Path) -> Result<Self, Error> {
        check_replaceable(out)?;
        Self::try_to_begin(out).map_err(|error| unwritable(out, &error))
    }

    fn try_to_begin(out: &Path) -> io::Result<Self> {
        let out = files::real_path(out).or_else(|_| std::path::absolute(out))?;
        let beside = out.with_file_name(format!(".{}{DRAFT}", file_name(&out)));
        let staging = match fs::create_dir_all(&beside) {
            Err(_) if out.is_dir() => out.join(DRAFT),
            made => made.map(|()| beside)?,
        };
        fs::create_dir_all(&staging)?;
        let lock =
            files::lock_folder(&staging, Lock::ExclusiveIfFree).map_err(|error| {
                match error.kind() {
                    io::ErrorKind::WouldBlock => io::Error::other("another build is writing it"),
                    _ => error,
                }
            })?;
        let draft = Self { out, staging, _lock: lock, files: BTreeMap::new() };
        drop(fs::remove_dir_all(draft.folder()));
        fs::create_dir(draft.folder())?;
        Ok(draft)
    }

    /// Where its files are for now.
    pub fn folder(&self) -> PathBuf {
        self.staging.join("bundle")
    }

    /// Adds a file, by its path in the bundle.
    pub fn add(&mut self, name: &Path, content: &[u8]) -> Result<(), Error> {
        self.write(name, content).map_err(|error| unwritable(&self.out.join(name), &error))?;
        self.files.insert(with_slashes(name).into(), blake3::hash(content).to_string());
        Ok(())
    }

    /// Writes the manifest, and puts the bundle in its place.
    pub fn commit(mut self, defaults: Defaults, plan: Value) -> Result<(), Error> {
        // Much may have happened while the crates were compiled.
        let (_held, earlier) = check_replaceable(&self.out)?;
        let bundle =
            Bundle { format: FORMAT, defaults, plan, files: std::mem::take(&mut self.files) };
        let finish = || {
            self.write(Path::new(MARKER), b"")?;
            self.write(
                Path::new(MANIFEST),
                (serde_json::to_string_pretty(&bundle)? + "\n").as_bytes(),
            )?;
            files::sync_folder(&self.folder())?;
            // An exchange would take the file system's own folder away with the old bundle.
            let replaced = if earlier.is_empty() || self.out.join("lost+found").exists() {
                fs::rename(self.folder(), &self.out)
            } else {
                files::exchange(&self.folder(), &self.out)
            };
            match replaced {
                // On Windows a virus scanner may have one of the draft's files open.
                Err(_) if self.out.is_dir() || fs::create_dir(&self.out).is_ok() => {
                    self.fill(&bundle, &earlier)
                }
                replaced => replaced,
            }
        };
        finish().map_err(|error| unwritable(&self.out, &error))
    }

    /// The manifest comes last, so until all is there a host refuses the folder, and a build takes it.
    fn fill(&self, bundle: &Bundle, earlier: &BTreeSet<PathBuf>) -> io::Result<()> {
        let put = |name: &Path, content: &mut dyn io::Read| {
            let (mut part, path) = (File::create(self.out.join(PART))?, self.out.join(name));
            io::copy(content, &mut part).and_then(|_| part.sync_all())?;
            fs::create_dir_all(path.parent().unwrap_or(&path))?;
            fs::rename(self.out.join(PART), path)
        };
        let copy = |name: &Path| put(name, &mut File::open(self.folder().join(name))?);
        let all = BTreeSet::from_iter(earlier.iter().chain(bundle.files.keys()));
        put(Path::new(UNFINISHED), &mut &*serde_json::to_vec(&all)?)?;
        copy(Path::new(MARKER))?;
        let is_obsolete =
            |name: &&PathBuf| !bundle.files.contains_key(*name) && *name != Path::new(MARKER);
        earlier
            .iter()
            .filter(is_obsolete)
            .try_for_each(|name| fs::remove_file(self.out.join(name)))?;
        bundle.files.keys().try_for_each(|name| copy(name))?;
        copy(Path::new(MANIFEST))?;
        fs::remove_file(self.out.join(UNFINISHED))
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
        drop(fs::remove_dir_all(&self.staging));
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Error {
    error!(Failed, "{} cannot be written: {error}", path.display())
}

/// Only what an earlier build has put there may go. Returns those files, and a lock: no host starts
/// the bundle until that is dropped.
fn check_replaceable(out: &Path) -> Result<(Option<File>, BTreeSet<PathBuf>), Error> {
    let shown = out.display();
    let is_bundle = [MANIFEST, UNFINISHED, MARKER].iter().any(|name| out.join(name).exists());
    let mut entries = match fs::read_dir(out) {
        Ok(entries) => entries,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Default::default()),
        Err(error) => return Err(unwritable(out, &error)),
    };
    if !is_bundle
        && entries.all(|entry| entry.is_ok_and(|own| is_passed_over(own.file_name().as_ref())))
    {
        return Ok(Default::default());
    }
    let damaged = |error: BundleError| {
        error.followed_by(format_args!(
            ", so {shown} is left alone\nhelp: remove it, or name another folder"
        ))
    };
    let unfinished = fs::read(out.join(UNFINISHED)).ok();
    let unfinished: Option<BTreeSet<_>> =
        unfinished.and_then(|own| serde_json::from_slice(&own).ok());
    let finished = || {
        Ok(Bundle::try_to_read(out).map_err(damaged)?.map(|own| own.files.into_keys().collect()))
    };
    let Some(mut own) = unfinished.map_or_else(finished, |own| Ok::<_, Error>(Some(own)))? else {
        return Err(error!(
            Failed,
            "{shown} is not a bundle, so it is left alone\nhelp: name a new or an empty folder"
        ));
    };
    own.extend([MANIFEST, MARKER].map(PathBuf::from));
    let present = files_in(out).map_err(|error| unwritable(out, &error))?;
    if let Some(name) = present.difference(&own).next() {
        return Err(error!(
            Failed,
            "{shown} holds {}, which no build put there\nhelp: move it out, or name another folder",
            name.display()
        ));
    }
    // A file system may have no locks.
    match files::lock_folder(out, Lock::ExclusiveIfFree) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error!(
            Failed,
            "a host is running {shown}, so it is left alone\nhelp: stop that host, or name another folder"
        )),
        held => Ok((held.ok(), present)),
    }
}

/// Whether this entry of a bundle's folder is the build's own, or the file system's.
fn is_passed_over(name: &Path) -> bool {
    [DRAFT, UNFINISHED, PART, "lost+found"].iter().any(|own| name == Path::new(own))
}

fn files_in(out: &Path) -> io::Result<BTreeSet<PathBuf>> {
    let (mut files, mut open) = (BTreeSet::new(), vec![PathBuf::new()]);
    while let Some(folder) = open.pop() {
        for entry in fs::read_dir(out.join(&folder))? {
            let entry = entry?;
            match folder.join(entry.file_name()) {
                name if is_passed_over(&name) => {}
                name if entry.file_type()?.is_dir() => open.push(name),
                name => _ = files.insert(name),
            }
        }
    }
    Ok(files)
}
