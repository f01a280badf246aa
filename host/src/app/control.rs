//! Finds a running host.

use std::path::Path;

use plugyard_admin::{Client, find_socket};
use plugyard_common::Error;

use super::host_file::HostFile;
use super::options::Selection;

/// Connects to the host that listens on `socket`, or else to the one that runs `folder`. With
/// neither, that is the host of the current folder, or the only host.
pub fn connect(folder: Option<&Path>, socket: Option<&Path>) -> Result<Client, Error> {
    // A host keeps running when its file is malformed, and must still be reachable.
    let from_file =
        || HostFile::read(folder.unwrap_or(Path::new(".")), &Selection::default()).ok()?.control;
    let named = socket.map(Path::to_owned).or_else(from_file);
    Client::connect(&named.map_or_else(|| find_socket(folder), Ok)?)
}
