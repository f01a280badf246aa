//! The ES modules that a library carries for its browser environments.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Digest, Manifest};

/// The most bytes that the modules of one library may take.
pub(super) const MAX_MODULES: u64 = 64 << 20;

/// By the name of their environment.
pub(crate) type Modules = BTreeMap<String, Module>;

#[derive(Clone, Debug)]
pub(crate) struct Module {
    pub(crate) digest: Digest,
    pub(crate) source: Arc<str>,
}

/// The section holds names and sources in turn, each ended by a NUL.
pub(super) fn parse(section: &[u8], manifest: &Manifest) -> Result<Modules, String> {
    let text =
        str::from_utf8(section).map_err(|error| format!("its modules are invalid: {error}"))?;
    let parts: Vec<_> = text.split_terminator('\0').collect();
    let (pairs, []) = parts.as_chunks() else {
        return Err("a module of it holds a NUL".to_owned());
    };
    let in_browser = manifest.environments.iter().filter(|own| own.browser.is_some());
    in_browser
        .map(|own| {
            let found = pairs.iter().find(|[name, _]| *name == own.name);
            let &[_, source] =
                found.ok_or_else(|| format!("it lacks its module for `{}`", own.name))?;
            let module = Module { digest: blake3::hash(source.as_bytes()), source: source.into() };
            Ok((own.name.clone(), module))
        })
        .collect()
}
