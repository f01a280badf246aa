//! Tells whether a library may print.

use std::fs::File;
use std::path::Path;

use object::read::elf::{FileHeader, SectionHeader};
use object::{LittleEndian, ReadCache};

use crate::format::elf::Header;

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
