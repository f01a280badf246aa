//! Where a host's socket lies, and how it is found from the host's folder.
//!
//! Each host has `PID.sock` in a folder of the user's, and beside it a link `PID.dir` to the folder
//! that it runs. Following the links finds a host by any path to its folder.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::process;

use plugyard_common::{AsProblem, Error, error};
use plugyard_loader::platform::{self, files, ipc};

use super::error::ControlError;

/// The socket of this process. Its files are removed when it is dropped.
#[derive(Debug)]
pub struct Address {
    pub(super) socket: PathBuf,
    link: Option<PathBuf>,
}

impl Address {
    /// At a path of the operator's choice.
    pub fn at(socket: &Path) -> Result<Self, Error> {
        let shown = socket.display();
        match fs::symlink_metadata(socket) {
            Ok(_) if !ipc::is_socket(socket) => {
                return Err(error!(Failed, "{shown} exists, and is not a socket"));
            }
            Ok(_) if !is_abandoned(socket) => {
                return Err(ControlError::SocketInUse { socket: shown.to_string() }.to_error());
            }
            // If this fails, so does binding, with the same cause.
            Ok(_) => drop(fs::remove_file(socket)),
            Err(_) => {}
        }
        Ok(Self { socket: socket.to_owned(), link: None })
    }

    /// Where [`find_socket`] looks for the host of `folder`.
    pub fn for_folder(folder: &Path, may_share: bool) -> Result<Self, Error> {
        let registry = registry()?;
        if hosts(&registry).iter().any(|(_, other)| is_same(folder, other)) && !may_share {
            log::warn!(target: "plugyard", "another host is already running {}", folder.display());
        }
        let link = registry.join(format!("{}.dir", process::id()));
        let mut address = Self::at(&link.with_extension("sock"))?;
        drop(fs::remove_file(&link));
        let linked =
            std::path::absolute(folder).and_then(|folder| files::write_path(&link, &folder));
        linked.map_err(|error| error!(Failed, "{} cannot be made: {error}", link.display()))?;
        address.link = Some(link);
        Ok(address)
    }
}

impl Drop for Address {
    fn drop(&mut self) {
        self.link.iter().chain([&self.socket]).for_each(|path| drop(fs::remove_file(path)));
    }
}

/// The socket of the host of `folder`. With no folder: of the current one, or of the only host.
pub fn find_socket(folder: Option<&Path>) -> Result<PathBuf, Error> {
    let hosts = hosts(&registry()?);
    let wanted = folder.unwrap_or(Path::new("."));
    let mut matching: Vec<_> = hosts.iter().filter(|(_, own)| is_same(wanted, own)).collect();
    if matching.is_empty() && folder.is_none() {
        matching.extend(&hosts);
    }
    let shown = |path: &Path| path.display().to_string();
    let error = match matching[..] {
        [(socket, _)] => return Ok(socket.clone()),
        [] if hosts.is_empty() => ControlError::NoHost,
        [] => {
            let others = hosts.iter().map(|(_, folder)| shown(folder)).collect();
            ControlError::NoHostForFolder { folder: shown(wanted), others }
        }
        _ => {
            let hosts = matching.iter().map(|(socket, folder)| (shown(socket), shown(folder)));
            ControlError::SeveralHosts { hosts: hosts.collect() }
        }
    };
    Err(error.to_error())
}

/// Keeps any other `plugyard start` away from `folder`, until the result is dropped. Two would build
/// and reload against each other.
pub fn claim_for_start(folder: &Path) -> Result<Option<File>, Error> {
    let open = || {
        let name = blake3::hash(folder.canonicalize().ok()?.as_os_str().as_encoded_bytes());
        let path = registry().ok()?.join(format!("{}.start", &name.to_hex()[..16]));
        Some((File::options().write(true).create(true).truncate(false).open(&path).ok()?, path))
    };
    // Without a place for the claim, the application runs all the same.
    let Some((claim, path)) = open() else { return Ok(None) };
    // On Windows nobody else can read a file that is locked.
    let note = path.with_extension("pid");
    if let Err(TryLockError::WouldBlock) = claim.try_lock() {
        let process = fs::read_to_string(note).unwrap_or_default();
        return Err(ControlError::AlreadyStarted { folder: folder.display().to_string(), process }
            .to_error());
    }
    drop(fs::write(note, process::id().to_string()));
    Ok(Some(claim))
}

fn is_same(folder: &Path, other: &Path) -> bool {
    folder.canonicalize().is_ok_and(|real| other.canonicalize().is_ok_and(|other| real == other))
}

/// Each live host's socket and folder. Clears away what killed hosts have left.
fn hosts(registry: &Path) -> Vec<(PathBuf, PathBuf)> {
    let links = fs::read_dir(registry).into_iter().flatten().flatten().map(|entry| entry.path());
    let links = links.filter(|path| path.extension().is_some_and(|own| own == "dir"));
    let hosts = links.filter_map(|link| {
        let (folder, socket) = (files::read_path(&link).ok()?, link.with_extension("sock"));
        let process = link.file_stem()?.to_str()?.parse().ok();
        if is_abandoned(&socket) && !process.is_some_and(platform::process::exists) {
            drop(Address { socket, link: Some(link) });
            return None;
        }
        (socket.exists() && !is_abandoned(&socket)).then_some((socket, folder))
    });
    hosts.collect()
}

fn is_abandoned(socket: &Path) -> bool {
    ipc::connect_at(socket).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

fn registry() -> Result<PathBuf, Error> {
    let folder = files::socket_folder();
    files::ensure_private_folder(&folder).map_err(|error| {
        let (shown, help) = (folder.display(), "help: name a socket with `--control PATH`");
        error!(Failed, "{shown} cannot hold control sockets: {error}\n{help}")
    })?;
    Ok(folder)
}
