//! What the tests need of Windows, under the names that Unix has for it.

#![expect(unsafe_code, reason = "`std` cannot signal a process")]

use std::fmt::{self, Display};
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::{fs, io, ptr};

use windows_sys::Win32::Foundation::{CloseHandle, FARPROC};
use windows_sys::Win32::System::Console::{CTRL_BREAK_EVENT, CTRL_C_EVENT, CTRL_CLOSE_EVENT};
use windows_sys::Win32::System::LibraryLoader::{GetModuleHandleA, GetProcAddress};
use windows_sys::Win32::System::Threading::{
    CreateRemoteThread, LPTHREAD_START_ROUTINE, OpenProcess, PROCESS_ALL_ACCESS, TerminateProcess,
};

#[link(name = "ntdll")]
unsafe extern "system" {
    fn NtSuspendProcess(process: *mut std::ffi::c_void) -> i32;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pid(u32);

impl Pid {
    pub(crate) fn from_child(child: &Child) -> Self {
        Self(child.id())
    }

    pub(crate) fn from_raw(id: i32) -> Option<Self> {
        id.try_into().ok().map(Self)
    }
}

impl Display for Pid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The first three are Ctrl-C, Ctrl-Break, and the closing of the window.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(clippy::upper_case_acronyms, reason = "they are named as on Unix")]
pub(crate) enum Signal {
    INT,
    TERM,
    HUP,
    KILL,
    STOP,
}

pub(crate) fn kill_process(Pid(id): Pid, signal: Signal) -> io::Result<()> {
    // SAFETY: any id may be asked for, and the handle is new.
    let process = unsafe { OwnedHandle::from_raw_handle(OpenProcess(PROCESS_ALL_ACCESS, 0, id)) };
    let process = process.as_raw_handle();
    // This is how a console delivers an event. Asking one to would reach the tests themselves too.
    // SAFETY: the routine takes the event, and lies at the same address in every process.
    let deliver = |event: u32| unsafe {
        let routine = GetProcAddress(
            GetModuleHandleA(c"kernel32.dll".as_ptr().cast()),
            c"CtrlRoutine".as_ptr().cast(),
        );
        let routine = std::mem::transmute::<FARPROC, LPTHREAD_START_ROUTINE>(routine);
        let event = ptr::without_provenance(event as usize);
        let thread =
            CreateRemoteThread(process, ptr::null(), 0, routine, event, 0, ptr::null_mut());
        !thread.is_null() && CloseHandle(thread) != 0
    };
    let has_succeeded = match signal {
        Signal::INT => deliver(CTRL_C_EVENT),
        Signal::TERM => deliver(CTRL_BREAK_EVENT),
        Signal::HUP => deliver(CTRL_CLOSE_EVENT),
        // SAFETY: the handle is open.
        Signal::KILL => unsafe { TerminateProcess(process, 137) != 0 },
        // SAFETY: the same.
        Signal::STOP => unsafe { NtSuspendProcess(process) == 0 },
    };
    has_succeeded.then_some(()).ok_or_else(io::Error::last_os_error)
}

/// Has a host keep all its files in `home`.
pub(super) fn confine(command: &mut Command, home: &Path) {
    command.envs(["LOCALAPPDATA", "TMP"].map(|name| (name, home)));
}

/// Where such a host has its control socket.
pub(super) fn socket_folder(home: &Path) -> PathBuf {
    home.join("plugyard-hosts")
}

pub(crate) fn has_ended(pid: impl Display) -> bool {
    !plugyard_loader::platform::process::exists(pid.to_string().parse().unwrap())
}

pub(super) fn write_whole(path: &Path, content: &[u8]) {
    fs::write(path, content).unwrap();
}

/// How the host names an abort, and an overflow of the stack.
pub(crate) const ABORT: &str = "an abort";
pub(crate) const OVERFLOW: &str = "a stack overflow";

/// Rewrites the sections of a PE file.
pub(super) mod sections {
    use std::mem::offset_of;
    use std::ops::Range;

    use object::pe::ImageSectionHeader;
    use object::read::pe::PeFile64;

    /// Where its constants lie, and where the sections of the manifest and of the modules are described.
    pub(crate) fn find(bytes: &[u8]) -> (Range<usize>, [Option<usize>; 2]) {
        let sections = PeFile64::parse(bytes).unwrap().section_table();
        let section = |name: &str| sections.iter().find(|own| own.raw_name() == name.as_bytes());
        let (start, len) = section(".rdata").unwrap().pe_file_range();
        let headers = [".plugyrd", ".plugmod"]
            .map(|name| Some(std::ptr::from_ref(section(name)?).addr() - bytes.as_ptr().addr()));
        (start as usize..(start + len) as usize, headers)
    }

    /// Appends `content`, and makes it that of the section which is described at `header`. The library
    /// can still be loaded if that fits in a page.
    pub(crate) fn point_at_end(bytes: &mut Vec<u8>, header: usize, content: &[u8]) {
        const ALIGNMENT: usize = 512;
        // A section of no size would leave a gap in memory.
        let (start, len) = (bytes.len().next_multiple_of(ALIGNMENT), content.len().max(1));
        let stored = if content.is_empty() { 0 } else { len.next_multiple_of(ALIGNMENT) };
        for (field, value) in [
            (offset_of!(ImageSectionHeader, virtual_size), len),
            (offset_of!(ImageSectionHeader, size_of_raw_data), stored),
            (offset_of!(ImageSectionHeader, pointer_to_raw_data), start),
        ] {
            bytes[header + field..][..4].copy_from_slice(&(value as u32).to_le_bytes());
        }
        bytes.resize(start, 0);
        bytes.extend_from_slice(content);
        bytes.resize(start + stored, 0);
    }
}
