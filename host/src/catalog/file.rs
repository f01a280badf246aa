//! One plugin's file, and how a change to it is noticed.

use std::cell::OnceCell;
use std::fmt::{self, Display};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::Manifest;
use super::modules::Modules;
use crate::text::file_name;

/// What tells one build from another: a hash of its content.
pub(crate) type Digest = blake3::Hash;

#[derive(Debug)]
pub(crate) struct PluginFile {
    pub(crate) path: PathBuf,
    pub(crate) manifest: Manifest,
    pub(crate) modules: Modules,
    /// A fixture runs only when it is named or required.
    pub(crate) is_fixture: bool,
    /// As it was just before the file was read, if any later change is sure to show in it.
    pub(crate) fingerprint: Option<Fingerprint>,
    pub(super) digest: OnceCell<Digest>,
}

impl PluginFile {
    /// A feature that is linked into the host, and so has no file.
    pub(crate) fn linked(manifest: Manifest) -> Self {
        let digest = blake3::hash(manifest.to_string().as_bytes()).into();
        Self {
            path: "<linked>".into(),
            manifest,
            modules: Modules::new(),
            is_fixture: false,
            fingerprint: None,
            digest,
        }
    }

    /// Read on first use, since planning needs only the manifest.
    pub(crate) fn digest(&self) -> io::Result<Digest> {
        if let Some(digest) = self.known_digest() {
            return Ok(digest);
        }
        let digest = blake3::Hasher::new().update_reader(File::open(&self.path)?)?.finalize();
        Ok(*self.digest.get_or_init(|| digest))
    }

    pub(crate) fn assume_digest(&self, digest: Digest) {
        self.digest.get_or_init(|| digest);
    }

    pub(crate) fn known_digest(&self) -> Option<Digest> {
        self.digest.get().copied()
    }
}

impl Display for PluginFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.manifest, file_name(&self.path))
    }
}

/// What `stat` says about a file. If it is the same, the file need not be read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    device: u64,
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

impl Fingerprint {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        let changed = (metadata.ctime(), metadata.ctime_nsec());
        Self { device: metadata.dev(), inode: metadata.ino(), size: metadata.size(), changed }
    }

    /// Timestamps are coarse, so a file this young could change again and still look the same.
    pub(super) fn is_too_young_to_trust(&self) -> bool {
        let tick = Duration::from_millis(if self.changed.1 == 0 { 2000 } else { 20 });
        self.changed_at().elapsed().unwrap_or_else(|ahead| ahead.duration()) < tick
    }

    pub(crate) fn changed_at(&self) -> SystemTime {
        let (seconds, nanos) = self.changed;
        SystemTime::UNIX_EPOCH + Duration::new(seconds.max(0).unsigned_abs(), nanos as u32)
    }
}
