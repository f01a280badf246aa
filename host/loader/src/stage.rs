//! Makes a validated private copy of a library. None of its code runs, so any thread can do that.

use std::path::Path;

use plugyard_common::catalog::{Digest, Fingerprint, LoadError, PluginFile};
use plugyard_protocol::manifest::Manifest;

use crate::copies::Copies;
use crate::files::{fingerprint_of, read_manifest};
use crate::platform::files::is_being_written;
use crate::platform::linker::Image;
use crate::private_copy::PrivateCopy;

/// A copy that is ready to be mapped.
#[derive(Debug)]
pub(crate) struct Staged {
    pub(crate) copy: PrivateCopy,
    pub(crate) image: Image,
}

/// As much of a [`PluginFile`] as staging needs, in a form that threads can share.
pub(crate) struct Original<'a> {
    path: &'a Path,
    manifest: &'a Manifest,
    fingerprint: Option<Fingerprint>,
    digest: Option<Digest>,
}

impl<'a> Original<'a> {
    pub(crate) fn of(file: &'a PluginFile) -> Self {
        let PluginFile { path, manifest, fingerprint, digest, .. } = file;
        Self { path, manifest, fingerprint: *fingerprint, digest: digest.get().copied() }
    }

    pub(crate) fn stage(&self, copies: &Copies) -> Result<Staged, LoadError> {
        if let Some(copy) = self.fingerprint.and_then(|own| copies.take_cached(own))
            && let Ok(image) = Image::prepare(copy.path())
        {
            return Ok(Staged { copy, image });
        }
        let look = || fingerprint_of(self.path);
        let before = look();
        if before.is_none() || is_being_written(self.path) {
            return Err(LoadError::BeingWritten);
        }
        let copy = copies.make(self.path, &self.manifest.id);
        if look() != before {
            return Err(LoadError::BeingWritten);
        }
        let mut copy = copy?;
        copy.original = before.filter(|_| before == self.fingerprint).zip(self.digest);
        if read_manifest(copy.path()).ok().flatten().as_ref() != Some(self.manifest) {
            return Err(LoadError::BeingWritten);
        }
        let image = Image::prepare(copy.path())?;
        Ok(Staged { copy, image })
    }
}
