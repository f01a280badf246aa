//! What the tests need of a Unix system.

use std::fmt::Display;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub(crate) use rustix::process::{Pid, Signal, kill_process};

/// Has a host keep all its files in `home`.
pub(super) fn confine(command: &mut Command, home: &Path) {
    command.envs(
        ["XDG_RUNTIME_DIR", "XDG_STATE_HOME", "XDG_CACHE_HOME", "TMPDIR"].map(|name| (name, home)),
    );
}

/// Where such a host has its control socket.
pub(super) fn socket_folder(home: &Path) -> PathBuf {
    home.join(format!("plugyard-{}", rustix::process::geteuid().as_raw()))
}

/// A zombie counts: once the host is gone, it is up to `init` to collect it.
pub(crate) fn has_ended(pid: impl Display) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

/// Returns once nobody has the file open for writing. A process that another test is just starting
/// holds a copy of every descriptor for a moment, so this has a child do the writing.
pub(super) fn write_whole(path: &Path, content: &[u8]) {
    let mut command = Command::new("dd");
    let command = command.args([&format!("of={}", path.display()), "bs=1M", "status=none"]);
    let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(content).unwrap();
    assert!(child.wait().unwrap().success());
}

/// How the host names an abort, and an overflow of the stack.
pub(crate) const ABORT: &str = "SIGABRT";
pub(crate) const OVERFLOW: &str = "SIGSEGV";

/// Rewrites the sections of an ELF file.
pub(super) mod sections {
    use std::ops::Range;

    use object::read::elf::{FileHeader, SectionHeader};
    use object::{LittleEndian, elf};

    /// Where its constants lie, and where the sections of the manifest and of the modules are described.
    pub(crate) fn find(bytes: &[u8]) -> (Range<usize>, [Option<usize>; 2]) {
        let header = elf::FileHeader64::<LittleEndian>::parse(bytes).unwrap();
        let sections = header.sections(LittleEndian, bytes).unwrap();
        let section = |name: &str| Some(sections.section_by_name(LittleEndian, name.as_bytes())?.1);
        let (start, len) = section(".rodata").unwrap().file_range(LittleEndian).unwrap();
        let headers = [".plugyard", ".plugyard_modules"]
            .map(|name| Some(std::ptr::from_ref(section(name)?).addr() - bytes.as_ptr().addr()));
        (start as usize..(start + len) as usize, headers)
    }

    /// Appends `content`, and makes it that of the section which is described at `header`.
    pub(crate) fn point_at_end(bytes: &mut Vec<u8>, header: usize, content: &[u8]) {
        let place = [bytes.len(), content.len()].map(usize::to_le_bytes).concat();
        let offset = header + std::mem::offset_of!(elf::SectionHeader64<LittleEndian>, sh_offset);
        bytes[offset..offset + place.len()].copy_from_slice(&place);
        bytes.extend_from_slice(content);
    }
}
