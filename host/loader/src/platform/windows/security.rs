//! Keeps a file or a folder to the user who runs this process.

use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::{io, ptr, slice};

use windows_sys::Win32::Foundation::LocalFree;
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW, SDDL_REVISION_1,
};
use windows_sys::Win32::Security::{
    DACL_SECURITY_INFORMATION, EqualSid, GetFileSecurityW, GetSecurityDescriptorOwner,
    GetTokenInformation, OWNER_SECURITY_INFORMATION, PROTECTED_DACL_SECURITY_INFORMATION, PSID,
    SetFileSecurityW, TOKEN_QUERY, TOKEN_USER, TokenUser,
};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

use super::{check, own, wide};

/// A buffer that is large enough and aligned for a user's id and a header.
type Room = [u64; 32];

/// Makes this user the owner, and takes every right from all others, also for what is made inside later.
pub(super) fn restrict(path: &Path) -> io::Result<()> {
    let user = with_user(|user| {
        let mut text = ptr::null_mut();
        // SAFETY: the id is valid. The text ends with a zero, and is ours to free.
        unsafe {
            check(ConvertSidToStringSidW(user, &raw mut text))?;
            let len = (0..).take_while(|&at| *text.add(at) != 0).count();
            let name = String::from_utf16_lossy(slice::from_raw_parts(text, len));
            LocalFree(text.cast());
            Ok(name)
        }
    })?;
    let rules = Vec::from_iter(format!("O:{user}D:P(A;OICI;FA;;;{user})\0").encode_utf16());
    let (mut descriptor, name) = (ptr::null_mut(), wide(path));
    let rights = DACL_SECURITY_INFORMATION | PROTECTED_DACL_SECURITY_INFORMATION;
    // SAFETY: both strings end with a zero, and the descriptor is ours to free.
    unsafe {
        check(ConvertStringSecurityDescriptorToSecurityDescriptorW(
            rules.as_ptr(),
            SDDL_REVISION_1,
            &raw mut descriptor,
            ptr::null_mut(),
        ))?;
        // The rights come first, since they include the one to change the owner.
        let outcome = [rights, OWNER_SECURITY_INFORMATION]
            .into_iter()
            .try_for_each(|part| check(SetFileSecurityW(name.as_ptr(), part, descriptor)));
        LocalFree(descriptor);
        outcome?;
    }
    is_own(path)
        .then_some(())
        .ok_or_else(|| io::Error::other("its file system does not keep users apart"))
}

/// Whether this user is the owner.
pub(super) fn is_own(path: &Path) -> bool {
    let (mut room, path): (Room, _) = ([0; _], wide(path));
    let (descriptor, size) = (room.as_mut_ptr().cast(), size_of::<Room>() as u32);
    let (mut needed, mut owner, mut is_default) = (0, ptr::null_mut(), 0);
    // SAFETY: the path ends with a zero, the room has that size, and the owner lies in it.
    let compare = |user| unsafe {
        check(GetFileSecurityW(
            path.as_ptr(),
            OWNER_SECURITY_INFORMATION,
            descriptor,
            size,
            &raw mut needed,
        ))?;
        check(GetSecurityDescriptorOwner(descriptor, &raw mut owner, &raw mut is_default))?;
        Ok(!owner.is_null() && EqualSid(owner, user) != 0)
    };
    with_user(compare).unwrap_or(false)
}

/// Gives `body` the id of this process's user.
fn with_user<T>(body: impl FnOnce(PSID) -> io::Result<T>) -> io::Result<T> {
    let (mut token, mut len, mut room): (_, _, Room) = (ptr::null_mut(), 0, [0; _]);
    let (place, size) = (room.as_mut_ptr().cast(), size_of::<Room>() as u32);
    // SAFETY: the token is new, the room has that size, and it then begins with a `TOKEN_USER`.
    let user = unsafe {
        check(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &raw mut token))?;
        let token = own(token)?;
        check(GetTokenInformation(token.as_raw_handle(), TokenUser, place, size, &raw mut len))?;
        (*place.cast::<TOKEN_USER>()).User.Sid
    };
    body(user)
}
