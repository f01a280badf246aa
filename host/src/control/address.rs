//! Where a host's socket lies, and how it is found from the host's folder.
//!
//! Each host has `PID.sock` in a folder of the user's, and beside it a link `PID.dir` to the folder
//! that it runs. Following the links finds a host by any path to its folder.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::{env, io, process};

use plugyard_api::Error;

use crate::text::{error, list};

/// The socket of this process. Its files are removed when it is dropped.
#[derive(Debug)]
pub(crate) struct Address {
    pub(super) socket: PathBuf,
    link: Option<PathBuf>,
}

impl Address {
    /// At a path of the operator's choice.
    pub(crate) fn at(socket: &Path) -> Result<Self, Error> {
        use std::os::unix::fs::FileTypeExt;

        let shown = socket.display();
        match fs::symlink_metadata(socket) {
            Ok(found) if !found.file_type().is_socket() => {
                return Err(error!(Failed, "{shown} exists, and is no socket"));
            }
            Ok(_) if !is_abandoned(socket) => {
                return Err(error!(Failed, "another host is listening on {shown}"));
            }
            // If this fails, so does binding, with the same cause.
            Ok(_) => drop(fs::remove_file(socket)),
            Err(_) => {}
        }
        Ok(Self { socket: socket.to_owned(), link: None })
    }

    /// Where [`find`] looks for the host of `folder`.
    pub(crate) fn for_folder(folder: &Path, expects_company: bool) -> Result<Self, Error> {
        let registry = registry()?;
        if hosts(&registry).iter().any(|(_, other)| is_same(folder, other)) && !expects_company {
            log::warn!(target: "plugyard", "another host is already running {}", folder.display());
        }
        let link = registry.join(format!("{}.dir", process::id()));
        let mut address = Self::at(&link.with_extension("sock"))?;
        drop(fs::remove_file(&link));
        let linked = std::path::absolute(folder).and_then(|folder| symlink(folder, &link));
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
pub(crate) fn find(folder: Option<&Path>) -> Result<PathBuf, Error> {
    let hosts = hosts(&registry()?);
    let wanted = folder.unwrap_or(Path::new("."));
    let mut matching: Vec<_> = hosts.iter().filter(|(_, own)| is_same(wanted, own)).collect();
    if matching.is_empty() && folder.is_none() {
        matching.extend(&hosts);
    }
    let folders = || list(hosts.iter().map(|(_, folder)| folder.display()));
    match matching[..] {
        [(socket, _)] => Ok(socket.clone()),
        [] if hosts.is_empty() => Err(error!(
            NotFound,
            "no host is running\nhelp: start one with `plugyard run DIR` or `plugyard start`"
        )),
        [] => Err(error!(
            NotFound,
            "no host is running {}\nhelp: there are hosts for {}",
            wanted.display(),
            folders()
        )),
        _ => Err(error!(
            NotFound,
            "several hosts are running: {}\nhelp: choose one with `--control SOCKET`, or with `--dir DIR` if their folders differ",
            list(matching.iter().map(|(socket, folder)| format!(
                "{} on {}",
                folder.display(),
                socket.display()
            )))
        )),
    }
}

/// Keeps any other `plugyard start` away from `folder`, until the result is dropped. Two would build
/// and reload against each other.
pub(crate) fn claim_for_start(folder: &Path) -> Result<Option<File>, Error> {
    let open = || {
        let name = blake3::hash(folder.canonicalize().ok()?.as_os_str().as_encoded_bytes());
        let path = registry().ok()?.join(format!("{}.start", &name.to_hex()[..16]));
        File::options().read(true).append(true).create(true).open(path).ok()
    };
    // Without a place for the claim, the application runs all the same.
    let Some(mut claim) = open() else { return Ok(None) };
    if let Err(TryLockError::WouldBlock) = claim.try_lock() {
        let holder = io::read_to_string(&claim).unwrap_or_default();
        return Err(error!(
            Failed,
            "another `plugyard start` is already running {}, as process {holder}\n\
             help: use that one, or stop it first",
            folder.display()
        ));
    }
    drop(claim.set_len(0).and_then(|()| write!(claim, "{}", process::id())));
    Ok(Some(claim))
}

fn is_same(folder: &Path, other: &Path) -> bool {
    folder.canonicalize().is_ok_and(|real| other.canonicalize().is_ok_and(|other| real == other))
}

/// Each live host's socket and folder. Clears away what killed hosts have left.
fn hosts(registry: &Path) -> Vec<(PathBuf, PathBuf)> {
    let links = fs::read_dir(registry).into_iter().flatten().flatten().map(|entry| entry.path());
    let hosts = links.filter_map(|link| {
        let (folder, socket) = (fs::read_link(&link).ok()?, link.with_extension("sock"));
        let process = Path::new("/proc").join(link.file_stem()?);
        if is_abandoned(&socket) && !process.exists() {
            drop(Address { socket, link: Some(link) });
            return None;
        }
        (socket.exists() && !is_abandoned(&socket)).then_some((socket, folder))
    });
    hosts.collect()
}

fn is_abandoned(socket: &Path) -> bool {
    UnixStream::connect(socket).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

fn registry() -> Result<PathBuf, Error> {
    let user = rustix::process::geteuid().as_raw();
    let own = env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|folder| folder.is_dir());
    let registry = own.unwrap_or_else(|| "/tmp".into()).join(format!("plugyard-{user}"));
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&registry);
    let problem = match made.and_then(|()| fs::symlink_metadata(&registry)) {
        Ok(found) if found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0 => {
            return Ok(registry);
        }
        Ok(_) => "it is not this user's alone".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(error!(
        Failed,
        "{} cannot hold control sockets: {problem}\nhelp: name a socket with `--control PATH`",
        registry.display()
    ))
}
