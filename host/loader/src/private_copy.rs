//! The copy of a library that is loaded in its place.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::{fs, io};

use plugyard_common::catalog::{Digest, Fingerprint};

use crate::platform::linker;

/// Deleted when dropped.
#[derive(Debug)]
pub(crate) struct PrivateCopy {
    path: PathBuf,
    /// The folder that was made for this copy alone, if it needed one.
    tree: Option<PathBuf>,
    /// What it is a copy of, if that is sure enough for a later host to go by.
    pub(crate) original: Option<(Fingerprint, Digest)>,
    /// Whether the library may have output to flush, once that has been looked up.
    pub(crate) may_print: OnceLock<bool>,
}

impl PrivateCopy {
    pub(crate) fn new(path: PathBuf, original: Option<(Fingerprint, Digest)>) -> Self {
        Self { path, tree: None, original, may_print: OnceLock::new() }
    }

    pub(crate) fn may_print(&self) -> bool {
        *self.may_print.get_or_init(|| linker::may_print(&self.path))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Moves the copy into a tree of its own, to where `folder` would be if that tree were `/`.
    /// Returns the root of the tree.
    #[allow(dead_code, reason = "not every platform needs it")]
    pub(crate) fn move_into_tree(&mut self, folder: &Path) -> io::Result<PathBuf> {
        let root = self.tree.insert(self.path.with_extension("tree")).clone();
        let inner = root.join(folder.strip_prefix("/").unwrap_or(folder));
        fs::create_dir_all(&inner)?;
        let moved = inner.join(self.path.file_name().unwrap_or_default());
        fs::rename(&self.path, &moved)?;
        self.path = moved;
        Ok(root)
    }
}

impl Drop for PrivateCopy {
    fn drop(&mut self) {
        // What cannot be removed now goes with the host's folder.
        drop(fs::remove_file(&self.path));
        drop(self.tree.as_ref().map(fs::remove_dir_all));
    }
}
