//! Starts this same program again.
//!
//! `std` would hand the child every handle that can be inherited, as a socket of C code can. The child
//! would then keep a plugin's connections open.

use std::fs::File;
use std::os::windows::io::{AsHandle, AsRawHandle, OwnedHandle};
use std::path::Path;
use std::{env, io, ptr};

use windows_sys::Win32::Foundation::{HANDLE, HANDLE_FLAG_INHERIT, SetHandleInformation};
use windows_sys::Win32::System::JobObjects::{
    JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE, JOB_OBJECT_LIMIT_SILENT_BREAKAWAY_OK,
};
use windows_sys::Win32::System::Threading::{
    CREATE_NEW_PROCESS_GROUP, CreateProcessW, DeleteProcThreadAttributeList,
    EXTENDED_STARTUPINFO_PRESENT, InitializeProcThreadAttributeList,
    PROC_THREAD_ATTRIBUTE_HANDLE_LIST, PROCESS_INFORMATION, STARTF_USESTDHANDLES, STARTUPINFOEXW,
    TerminateProcess, UpdateProcThreadAttribute,
};

use super::job::Job;
use super::{check, own, wide};

/// The status that a Unix shell gives for a kill.
const KILLED: u32 = 137;

/// This program as a child that reads no input, that Ctrl-C does not reach, and that is to call
/// [`end_with_parent`](super::process::end_with_parent). Its id is its own until this is dropped.
#[derive(Debug)]
pub struct OwnChild {
    id: u32,
    process: OwnedHandle,
    /// The system kills the child when this is closed, as it is however this process ends.
    job: Job,
}

impl OwnChild {
    /// The arguments have no spaces or quotes. A child with a `scratch` folder works there, and its
    /// standard output is thrown away.
    pub fn spawn(arguments: [&str; 2], scratch: Option<&Path>) -> io::Result<Self> {
        // The processes that a plugin starts are not ended with it, just as in the host's process.
        let job =
            Job::new(JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | JOB_OBJECT_LIMIT_SILENT_BREAKAWAY_OK)?;
        let stdout = scratch.is_none().then(io::stdout);
        let streams =
            [inheritable(None::<File>)?, inheritable(stdout)?, inheritable(Some(io::stderr()))?];
        let (id, process) =
            create(arguments, scratch, streams.each_ref().map(AsRawHandle::as_raw_handle))?;
        let child = Self { id, process, job };
        // If this process dies before that, the child cannot connect, and exits.
        child.job.add(&child.process).inspect_err(|_| child.kill())?;
        Ok(child)
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Ends it at once, unless it has ended.
    pub fn kill(&self) {
        // SAFETY: the handle is open.
        unsafe { TerminateProcess(self.process.as_raw_handle(), KILLED) };
    }
}

/// A duplicate of the stream for a child, or `NUL` if there is none.
fn inheritable(stream: Option<impl AsHandle>) -> io::Result<OwnedHandle> {
    let duplicate = stream.and_then(|own| own.as_handle().try_clone_to_owned().ok());
    let handle = match duplicate.filter(|own| !own.as_raw_handle().is_null()) {
        Some(handle) => handle,
        None => File::options().read(true).write(true).open("NUL")?.into(),
    };
    // SAFETY: the handle is open.
    check(unsafe {
        SetHandleInformation(handle.as_raw_handle(), HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT)
    })?;
    Ok(handle)
}

/// Starts a process that inherits these standard streams and nothing else.
fn create(
    arguments: [&str; 2],
    folder: Option<&Path>,
    streams: [HANDLE; 3],
) -> io::Result<(u32, OwnedHandle)> {
    let (program, folder) = (wide(&env::current_exe()?), folder.map(wide));
    let mut line = Vec::from_iter(format!("plugyard {}\0", arguments.join(" ")).encode_utf16());
    // One attribute takes 48 bytes.
    let (mut room, mut process) = ([0_u64; 32], PROCESS_INFORMATION::default());
    let mut size = size_of_val(&room);
    let mut startup =
        STARTUPINFOEXW { lpAttributeList: room.as_mut_ptr().cast(), ..STARTUPINFOEXW::default() };
    let (list, basic) = (startup.lpAttributeList, &mut startup.StartupInfo);
    (basic.cb, basic.dwFlags) = (size_of::<STARTUPINFOEXW>() as u32, STARTF_USESTDHANDLES);
    [basic.hStdInput, basic.hStdOutput, basic.hStdError] = streams;
    // SAFETY: each string ends with a zero, the list and the streams outlive the call that reads them,
    // and the two handles that come of it are new.
    unsafe {
        check(InitializeProcThreadAttributeList(list, 1, 0, &raw mut size))?;
        let (kind, len) = (PROC_THREAD_ATTRIBUTE_HANDLE_LIST as usize, size_of_val(&streams));
        let listed = UpdateProcThreadAttribute(
            list,
            0,
            kind,
            streams.as_ptr().cast(),
            len,
            ptr::null_mut(),
            ptr::null(),
        );
        let created = check(listed).and_then(|()| {
            check(CreateProcessW(
                program.as_ptr(),
                line.as_mut_ptr(),
                ptr::null(),
                ptr::null(),
                1,
                CREATE_NEW_PROCESS_GROUP | EXTENDED_STARTUPINFO_PRESENT,
                ptr::null(),
                folder.as_ref().map_or(ptr::null(), Vec::as_ptr),
                (&raw const startup).cast(),
                &raw mut process,
            ))
        });
        DeleteProcThreadAttributeList(list);
        created.and_then(|()| own(process.hThread))?;
        Ok((process.dwProcessId, own(process.hProcess)?))
    }
}
