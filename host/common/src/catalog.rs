//! What is known of the files in the plugin folders.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plugyard_protocol::manifest::Manifest;
use serde::{Deserialize, Serialize};

use crate::Problem;
use crate::text::file_name;

/// What tells one build from another: a hash of its content.
pub type Digest = blake3::Hash;

/// Stands for the path of a linked feature.
const LINKED: &str = "<linked>";

/// What one scan found.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// Where two have the same id and version, the one to prefer comes first.
    pub plugins: Vec<Rc<PluginFile>>,
    /// The files that seem to be meant as plugins, and cannot be used.
    pub broken: Vec<(PathBuf, Problem)>,
    /// What the operator should know, though it stops nothing.
    pub warnings: Vec<String>,
    /// Every folder that was looked for, and every link to a file. A change there matters.
    pub places: Vec<PathBuf>,
    /// Whether any library, even one that is not a plugin, is new or has been touched.
    pub has_new_library: bool,
    /// Whether something could not be read, and is listed as it was before.
    pub is_incomplete: bool,
}

/// One build of a plugin.
#[derive(Debug)]
pub struct PluginFile {
    /// Where it was found.
    pub path: PathBuf,
    /// What it says of itself.
    pub manifest: Manifest,
    /// The code of its browser environments, by their names.
    pub modules: BTreeMap<String, Module>,
    /// A fixture runs only when it is named or required.
    pub is_fixture: bool,
    /// As it was just before the file was read, if any later change is sure to show in it.
    pub fingerprint: Option<Fingerprint>,
    /// Set when it is first needed, since planning takes only the manifest.
    pub digest: OnceCell<Digest>,
}

impl PluginFile {
    /// A plugin at `path`, of which only the manifest is known.
    pub fn new(path: impl Into<PathBuf>, manifest: Manifest) -> Self {
        let (modules, is_fixture, fingerprint, digest) = Default::default();
        Self { path: path.into(), manifest, modules, is_fixture, fingerprint, digest }
    }

    /// A feature that is linked into the host, and so has no file.
    pub fn linked(manifest: Manifest) -> Self {
        let digest = blake3::hash(manifest.to_string().as_bytes()).into();
        Self { digest, ..Self::new(LINKED, manifest) }
    }

    /// Whether it is linked into the host.
    pub fn is_linked(&self) -> bool {
        self.path.as_os_str() == LINKED
    }

    /// The id of its feature.
    pub fn id(&self) -> &str {
        &self.manifest.id
    }
}

impl Display for PluginFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.manifest, file_name(&self.path))
    }
}

/// An ES module that a library carries.
#[derive(Clone, Debug)]
pub struct Module {
    /// The hash of its source.
    pub digest: Digest,
    /// Its source.
    pub source: Arc<str>,
}

/// What the file system says about a file. If it is the same, the file need not be read again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint {
    /// The numbers of the volume, and of the file in it.
    pub identity: (u64, u64),
    /// Its length in bytes.
    pub size: u64,
    /// When it was last changed in any way, since 1970.
    pub changed: Duration,
}

impl Fingerprint {
    /// When the file was last changed in any way.
    pub fn changed_at(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.changed
    }
}

/// Why a plugin was not loaded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum LoadError {
    /// The file is in the middle of changing.
    BeingWritten,
    /// This build ended the process when it was last started.
    Crashed,
    /// There is something wrong with it, or with its surroundings.
    Refused(Problem),
}

/// Reads config files, for code that does no I/O itself.
pub trait Files {
    /// The content of a regular file, up to `limit` bytes.
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>>;
    /// The names in a folder. One that cannot be read has none.
    fn names_in(&self, folder: &Path) -> Vec<String>;
}
