//! One feature's state as a file: a line with the format, a line with the checksum, and the payload.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use plugyard_common::problem::as_path;
use plugyard_common::{AsProblem, Error};
use plugyard_loader::platform::files::sync_folder;
use plugyard_protocol::MAX_STATE;
use serde::Serialize;
use tempfile::PersistError;

const MAGIC: &str = "plugyard-state ";
const FORMAT: u32 = 1;

/// More than the two lines take.
const MAX_HEADER: usize = 256;

#[derive(Debug, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
#[expect(clippy::enum_variant_names, reason = "each name is the kind of a problem")]
enum StateFileError<'a> {
    #[error("its state in {} cannot be read: {error}", file.display())]
    UnreadableState {
        #[serde(serialize_with = "as_path")]
        file: &'a Path,
        error: String,
    },
    #[error("its state in {} is damaged: {error}", file.display())]
    DamagedState {
        #[serde(serialize_with = "as_path")]
        file: &'a Path,
        error: &'a str,
    },
    #[error("its state in {} has the format {format}, which only a later host reads", file.display())]
    NewerState {
        #[serde(serialize_with = "as_path")]
        file: &'a Path,
        format: u32,
    },
}

impl AsProblem for StateFileError<'_> {}

/// Capitals are escaped, since a file system may not tell `A` from `a`.
pub(super) fn portable_name(name: &str) -> String {
    let spell = |letter: char| match letter.is_ascii_uppercase() {
        true => format!("%{:02x}", u32::from(letter)),
        false => letter.to_string(),
    };
    name.chars().map(spell).collect()
}

/// The payload, or `None` if there is no such file.
pub(super) fn read(file: &Path) -> Result<Option<Vec<u8>>, Error> {
    let read = || {
        // Opening a named pipe would wait for ever.
        if !fs::metadata(file)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        File::open(file)?
            .take((MAX_STATE + MAX_HEADER) as u64)
            .read_to_end(&mut bytes)
            .map(|_| bytes)
    };
    match read() {
        Ok(bytes) => {
            payload_of(&bytes, file).map(|own| Some(own.to_vec())).map_err(|own| own.to_error())
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => {
            Err(StateFileError::UnreadableState { file, error: error.to_string() }.to_error())
        }
    }
}

fn payload_of<'a, 'b>(bytes: &'a [u8], file: &'b Path) -> Result<&'a [u8], StateFileError<'b>> {
    let damaged = |error| StateFileError::DamagedState { file, error };
    let mut parts = bytes.splitn(3, |&byte| byte == b'\n');
    let number = |line| str::from_utf8(line).ok()?.strip_prefix(MAGIC)?.parse().ok();
    match (parts.next().and_then(number), parts.next().zip(parts.next())) {
        (Some(format), _) if format > FORMAT => Err(StateFileError::NewerState { file, format }),
        (Some(FORMAT), Some((sum, payload)))
            if sum == blake3::hash(payload).to_hex().as_bytes() =>
        {
            Ok(payload)
        }
        (Some(FORMAT), _) => Err(damaged("it does not match its checksum")),
        _ => Err(damaged("it does not begin as a state file does")),
    }
}

/// Replaces the file in one step, once the new one is on the disk. Only its owner can read it.
pub(super) fn write(file: &Path, payload: &[u8], checksum: blake3::Hash) -> io::Result<()> {
    let (folder, draft) = (file.parent().unwrap_or(file), file.with_added_extension("new"));
    fs::create_dir_all(folder)?;
    // A host that was killed may have left one.
    drop(fs::remove_file(&draft));
    let mut builder = tempfile::Builder::new();
    let mut draft =
        builder.prefix(draft.file_name().unwrap_or_default()).rand_bytes(0).tempfile_in(folder)?;
    let output = draft.as_file_mut();
    output.write_all(format!("{MAGIC}{FORMAT}\n{checksum}\n").as_bytes())?;
    output.write_all(payload)?;
    output.sync_all()?;
    // Windows does not replace a file that another program is reading, as a backup or a virus scanner may be.
    let mut pauses = (0..10).map(|tries| Duration::from_millis(1 << tries));
    while let Err(PersistError { error, file: kept }) = draft.persist(file) {
        let pause = pauses.next().filter(|_| error.kind() == io::ErrorKind::PermissionDenied);
        std::thread::sleep(pause.ok_or(error)?);
        draft = kept;
    }
    sync_folder(folder)
}

/// Gives the file, if there is one, a name that is never read or written. Returns that.
pub(super) fn set_aside(file: &Path) -> io::Result<Option<PathBuf>> {
    let mut names = (1_u32..).map(|number| file.with_added_extension(format!("{number}.old")));
    let free = names.find(|name| fs::symlink_metadata(name).is_err()).unwrap_or_default();
    match fs::rename(file, &free) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        renamed => {
            renamed.and_then(|()| sync_folder(file.parent().unwrap_or(file))).map(|()| Some(free))
        }
    }
}

#[cfg(test)]
mod tests {
    use plugyard_common::Problem;

    use super::*;

    #[test]
    fn a_file_that_is_cut_short_or_has_any_bit_changed_is_refused() {
        let (folder, payload) = (tempfile::tempdir().unwrap(), b"two\nlines\n");
        let file = folder.path().join("a.state");
        assert_eq!(read(&file), Ok(None));
        write(&file, payload, blake3::hash(payload)).unwrap();
        assert_eq!(read(&file).unwrap().unwrap(), payload);
        let whole = fs::read(&file).unwrap();
        for bit in 0..8 * whole.len() {
            let mut changed = whole.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(
                payload_of(&changed, &file).is_err()
                    && payload_of(&whole[..bit / 8], &file).is_err()
            );
        }
        fs::write(&file, "plugyard-state 2\n").unwrap();
        assert_eq!(Problem::from(&read(&file).unwrap_err()).kind, "newer_state");
    }
}
