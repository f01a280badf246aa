//! The ES modules that a library carries for its browser environments.

use std::collections::BTreeMap;

use plugyard_common::catalog::Module;
use plugyard_protocol::manifest::Manifest;

use crate::error::FileError;

/// The most bytes that the modules of one library may take.
pub(crate) const MAX_MODULES: u64 = 64 << 20;

/// The section holds names and sources in turn, each ended by a NUL.
pub(crate) fn parse(
    section: &[u8],
    manifest: &Manifest,
) -> Result<BTreeMap<String, Module>, FileError> {
    let invalid = |error| FileError::InvalidModules { error };
    let text = str::from_utf8(section).map_err(|error| invalid(error.to_string()))?;
    let parts: Vec<_> = text.split_terminator('\0').collect();
    let (pairs, []) = parts.as_chunks() else { return Err(invalid("one holds a NUL".into())) };
    let in_browser = manifest.environments.iter().filter(|own| own.browser.is_some());
    in_browser
        .map(|own| {
            let found = pairs.iter().find(|[name, _]| *name == own.name);
            let &[_, source] =
                found.ok_or_else(|| FileError::MissingModule { environment: own.name.clone() })?;
            let module = Module { digest: blake3::hash(source.as_bytes()), source: source.into() };
            Ok((own.name.clone(), module))
        })
        .collect()
}
