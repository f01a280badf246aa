//! Where a process leaves its private copies, so that its next start need neither copy nor hash.
//!
//! A whole folder of copies is put there, and taken again, by one rename. So only one host has it
//! at a time, and a host that is killed leaves none.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use plugyard_common::catalog::Fingerprint;
use serde::{Deserialize, Serialize};

use crate::platform::files::{boot_id, is_own_folder, read_path, write_path};

const PREFIX: &str = "plugyard-shelf-";
const INDEX: &str = "index.json";
/// A link to the folder of the originals.
const ORIGIN: &str = "origin";
const MAX_AGE: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug)]
pub(crate) struct CopyCache {
    name: String,
    origin: PathBuf,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Index {
    /// How many copies the folder has had, which keeps new names apart from these.
    pub(crate) made: u64,
    pub(crate) copies: Vec<CachedCopy>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CachedCopy {
    pub(crate) name: String,
    pub(crate) original: Fingerprint,
    pub(crate) digest: String,
    pub(crate) may_print: Option<bool>,
}

impl CopyCache {
    /// Copies are not synced to disk, so none is trusted once the machine has restarted.
    pub(crate) fn of(origin: &Path) -> Option<Self> {
        let boot = boot_id()?;
        let version = env!("CARGO_PKG_VERSION").as_bytes();
        let key = blake3::hash(&[&boot, version, origin.as_os_str().as_encoded_bytes()].concat());
        Some(Self { name: format!("{PREFIX}{}", &key.to_hex()[..32]), origin: origin.to_owned() })
    }

    pub(crate) fn is_in(&self, place: &Path) -> bool {
        is_own_folder(&place.join(&self.name))
    }

    /// Moves what it holds in `place` to the empty `folder`.
    pub(crate) fn take(&self, place: &Path, folder: &Path) -> io::Result<Index> {
        fs::rename(place.join(&self.name), folder)?;
        Ok(serde_json::from_slice(&fs::read(folder.join(INDEX))?)?)
    }

    /// Fails if another host has been quicker.
    pub(crate) fn put(&self, folder: &Path, index: &Index) -> io::Result<()> {
        fs::write(folder.join(INDEX), serde_json::to_vec(index)?)?;
        drop(fs::remove_file(folder.join(ORIGIN)));
        write_path(&folder.join(ORIGIN), &self.origin)?;
        fs::rename(folder, folder.with_file_name(&self.name))
    }
}

/// Whether this is a cache that nobody has used for a day, or whose originals are gone.
pub(crate) fn is_stale(name: &OsStr, path: &Path) -> bool {
    let age = || fs::metadata(path).ok()?.modified().ok()?.elapsed().ok();
    name.as_encoded_bytes().starts_with(PREFIX.as_bytes())
        && (!read_path(&path.join(ORIGIN)).is_ok_and(|own| own.exists())
            || age().is_some_and(|age| age > MAX_AGE))
}
