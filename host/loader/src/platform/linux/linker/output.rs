//! Has a library write out what its own `std` has buffered for standard output.

use std::fs::File;
use std::path::Path;
use std::thread;
use std::time::Duration;

use object::read::elf::{FileHeader, SectionHeader};
use object::{LittleEndian, ReadCache};
use plugyard_abi::{Buffer, QueryTable};
use plugyard_protocol::encode;
use plugyard_protocol::messages::Query;

use super::resources;
use crate::platform::current::format::Header;

/// How long to wait for a library in which some thread has locked standard output.
const TIMEOUT: Duration = Duration::from_millis(100);

/// Whether the library uses `print!`, or has no symbols that could tell.
///
/// Flushing makes `std` allocate a buffer that it never frees, so a plugin that does not print
/// would leak a kibibyte at each reload for nothing.
pub(crate) fn may_print(library: &Path) -> bool {
    // `std::io::stdio::_print`, in each of Rust's manglings.
    let spellings: [&[u8]; 2] = [b"5stdio6_print", b"5stdio6__print"];
    let search = || {
        let data = &ReadCache::new(File::open(library).ok()?);
        let sections = Header::parse(data).ok()?.sections(LittleEndian, data).ok()?;
        let names =
            sections.section_by_name(LittleEndian, b".strtab")?.1.data(LittleEndian, data).ok()?;
        Some(spellings.iter().any(|name| memchr::memmem::find(names, name).is_some()))
    };
    search().unwrap_or(true)
}

/// Flushes the library at `address` on a thread, since safe code can keep the lock for good.
pub(super) fn flush(queries: QueryTable, address: usize) {
    let ticket = resources::thread_requested(address);
    let (own, (is_flushing, done)) = (ticket.clone(), crossbeam_channel::bounded::<()>(0));
    let spawned = thread::Builder::new().name("flush".to_owned()).spawn(move || {
        own.begin();
        // A program that exits has nobody to tell of a failure either.
        if let Ok(query) = encode(&Query::FlushOutput) {
            let _ = Buffer::default().fill(0, |reply| queries.ask(&query, reply));
        }
        drop(is_flushing);
    });
    match spawned {
        Ok(_) if done.recv_timeout(TIMEOUT).is_err_and(|error| error.is_timeout()) => {}
        Ok(thread) => drop(thread.join()),
        Err(_) => ticket.cancel(),
    }
}
