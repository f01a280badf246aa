//! The native libraries that a plugin links.

use std::ffi::OsStr;
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use libloading::os::unix::{Library, RTLD_LAZY};

use super::image::Image;
use crate::private_copy::PrivateCopy;

/// Lets `$ORIGIN` in the copy lead to the same files as in the original.
///
/// The copy moves into a tree that mirrors the original's path, in which each folder that it
/// searches holds links to the real folder's files.
pub(super) fn prepare(copy: &mut PrivateCopy, original: &Path, image: &Image) -> io::Result<()> {
    let relative = image.search_path.iter().filter_map(|folder| {
        let rest = folder.strip_prefix("$ORIGIN").or_else(|| folder.strip_prefix("${ORIGIN}"))?;
        Some(Path::new(rest.trim_start_matches('/')))
    });
    let relative: Vec<_> = relative.collect();
    if relative.is_empty() { Ok(()) } else { mirror(copy, original, &relative) }
}

fn mirror(copy: &mut PrivateCopy, original: &Path, searched: &[&Path]) -> io::Result<()> {
    let folder = original.parent().filter(|folder| !folder.as_os_str().is_empty());
    let origin = folder.unwrap_or(Path::new(".")).canonicalize()?;
    let root = copy.move_into_tree(&origin)?;
    let mut mirrored = Vec::new();
    for relative in searched {
        let inside = root.join(without_dots(&origin.join(relative)));
        fs::create_dir_all(&inside)?;
        mirrored.push((origin.join(relative), inside));
    }
    for (real, inside) in mirrored {
        for entry in fs::read_dir(real).into_iter().flatten().flatten() {
            match symlink(entry.path(), inside.join(entry.file_name())) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
        }
    }
    Ok(())
}

/// The absolute `path` as a relative one, which cannot climb out of what it is joined to.
fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => plain.push(name),
            Component::ParentDir => drop(plain.pop()),
            _ => {}
        }
    }
    plain
}

/// Whether it is a part of the C runtime, whose ways to call a plugin back have stand-ins.
pub(super) fn is_of_the_runtime(name: &OsStr) -> bool {
    let parts =
        ["ld-linux-", "libc.", "libdl.", "libgcc_s.", "libm.", "libpthread.", "librt.", "libutil."];
    parts.iter().any(|part| name.as_encoded_bytes().starts_with(part.as_bytes()))
}

/// Keeps a loaded plugin's native library for good: nothing watches what it leaves behind.
pub(super) fn keep_mapped(name: &OsStr) {
    drop(reopen(name, libc::RTLD_NODELETE));
}

pub(super) fn is_mapped(path: &Path) -> bool {
    reopen(path.as_os_str(), 0).is_some()
}

fn reopen(name: &OsStr, flags: libc::c_int) -> Option<Library> {
    // SAFETY: with `RTLD_NOLOAD` nothing is loaded, so no constructor runs.
    unsafe { Library::open(Some(name), RTLD_LAZY | libc::RTLD_NOLOAD | flags) }.ok()
}
