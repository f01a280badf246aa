//! Opens a private copy with `dlopen`, so that it finds the same native libraries as the original.

use std::error::Error as _;
use std::mem::ManuallyDrop;
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use plugyard_abi::{ENTRY_SYMBOL, Entry};

use crate::error::Refusal;
use crate::format::Links;
use crate::private_copy::PrivateCopy;

/// Maps `copy`, which it may move first. Returns its handle and its entry.
pub(crate) fn open(
    copy: &mut PrivateCopy,
    original: &Path,
    links: &Links,
) -> Result<(ManuallyDrop<Library>, *const Entry), Refusal> {
    if !links.relative_folders.is_empty() {
        mirror(copy, original, &links.relative_folders).map_err(|error| Refusal::LinkFailed {
            error: format!("its native libraries cannot be linked in: {error}"),
            help: "name another folder with `--copies DIR`".to_owned(),
        })?;
    }
    // SAFETY: this runs the library's constructors. A plugin is trusted code, and the copy is
    // whole and out of everyone else's reach.
    let handle = unsafe { Library::open(Some(copy.path()), RTLD_NOW | RTLD_LOCAL) };
    let handle = ManuallyDrop::new(handle.map_err(|error| refusal(&error, copy.path()))?);
    // SAFETY: the symbol is only taken as an address.
    let entry = unsafe { handle.get::<*const Entry>(ENTRY_SYMBOL) };
    let entry = *entry.map_err(|error| refusal(&error, copy.path()))?;
    Ok((handle, entry))
}

/// Lets `$ORIGIN` or `@loader_path` in the copy lead to the same files as in the original.
///
/// The copy moves into a tree that mirrors the original's path, in which each folder that it
/// searches holds links to the real folder's files.
fn mirror(copy: &mut PrivateCopy, original: &Path, searched: &[PathBuf]) -> io::Result<()> {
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

/// `dlerror` gives nothing but text, so the line of help has to be chosen from that.
fn refusal(error: &libloading::Error, copy: &Path) -> Refusal {
    // The copy's name is new each time, and means nothing to the reader.
    let (error, copy) = (error.source().unwrap_or(error).to_string(), copy.display().to_string());
    let error = error.replace(&format!("{copy}: "), "").replace(&copy, "the plugin");
    let help = match error.split_once(": cannot open shared object file") {
        Some((missing, _)) => format!("install {missing}, or add its folder to LD_LIBRARY_PATH"),
        None if error.contains("static TLS") => "turn on `local_dynamic_tls` for mimalloc, or \
            `disable_initial_exec_tls` for jemalloc, and restart the host"
            .to_owned(),
        None => "build it against the native libraries of this machine".to_owned(),
    };
    Refusal::LinkFailed { error, help }
}
