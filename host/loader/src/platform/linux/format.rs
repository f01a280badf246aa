//! Reads a manifest and modules out of a library's file, and refuses a file that `dlopen` would choke on.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use object::read::elf::{FileHeader, ProgramHeader, SectionHeader};
use object::{LittleEndian, ReadCache, elf};
use plugyard_common::text::file_name;
use plugyard_protocol::manifest::MAX_MANIFEST;

use crate::error::FileError;
use crate::modules::MAX_MODULES;

/// The kind of ELF file that this host can load.
pub(super) type Header = elf::FileHeader64<LittleEndian>;

#[cfg(target_arch = "x86_64")]
const MACHINE: elf::Machine = elf::EM_X86_64;
#[cfg(target_arch = "aarch64")]
const MACHINE: elf::Machine = elf::EM_AARCH64;

/// What a plugin's file says of itself.
pub(crate) struct Sections {
    pub(crate) manifest: Vec<u8>,
    pub(crate) modules: Vec<u8>,
}

/// A name says nothing about a plugin, but it does tell a broken library from a README.
pub(crate) fn is_named_as_library(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "so")
}

/// Whether the file is named as a library, perhaps with a version at the end.
pub fn is_named_as_native_library(path: &Path) -> bool {
    is_named_as_library(path) || file_name(path).contains(".so.")
}

/// `None` if the file is no plugin.
pub(crate) fn read_sections(path: &Path) -> Result<Option<Sections>, FileError> {
    let is_meant_as_library = is_named_as_library(path);
    let (file, len, start) = match open(path) {
        Ok(opened) => opened,
        Err(error) if is_meant_as_library => return Err((&error).into()),
        Err(_) => return Ok(None),
    };
    match start[..] {
        [0x7f, b'E', b'L', b'F', 2, 1] => sections(&ReadCache::new(file), len),
        [0x7f, b'E', b'L', b'F', _, _] => Err(FileError::OtherArchitecture),
        _ if !is_meant_as_library => Ok(None),
        [] => Err(FileError::EmptyFile),
        _ if start.starts_with(&elf::ELFMAG[..start.len().min(4)]) => Err(FileError::Truncated),
        _ => Err(FileError::NotALibrary { system: "Linux" }),
    }
}

fn open(path: &Path) -> std::io::Result<(File, u64, Vec<u8>)> {
    let file = File::open(path)?;
    let mut start = Vec::with_capacity(6);
    (&file).take(6).read_to_end(&mut start)?;
    let len = file.metadata()?.len();
    Ok((file, len, start))
}

fn sections(data: &ReadCache<File>, len: u64) -> Result<Option<Sections>, FileError> {
    let damaged = |_| FileError::Truncated;
    let header = Header::parse(data).map_err(damaged)?;
    let segments = header.program_headers(LittleEndian, data).map_err(damaged)?;
    let is_program = segments.iter().any(|segment| segment.p_type(LittleEndian) == elf::PT_INTERP);
    if header.e_type(LittleEndian) != elf::ET_DYN || is_program {
        return Ok(None);
    }
    let sections = header.sections(LittleEndian, data).map_err(damaged)?;
    // A file of debug symbols has the library's headers, without what they describe.
    let code = sections.section_by_name(LittleEndian, b".text");
    if code.is_some_and(|(_, code)| code.sh_type(LittleEndian) == elf::SHT_NOBITS) {
        return Ok(None);
    }
    let ranges = segments.iter().map(|segment| segment.file_range(LittleEndian));
    let mut ranges =
        ranges.chain(sections.iter().filter_map(|section| section.file_range(LittleEndian)));
    // Touching a page that is mapped past the end of its file is a SIGBUS.
    if ranges.any(|(offset, size)| size > 0 && offset.saturating_add(size) > len)
        || sections.iter().any(|section| sections.section_name(LittleEndian, section).is_err())
    {
        return Err(FileError::Truncated);
    }
    let content = |name: &[u8], limit: u64, too_large: fn(u64, u64) -> FileError| {
        let Some((_, section)) = sections.section_by_name(LittleEndian, name) else {
            return Ok(None);
        };
        match section.sh_size(LittleEndian) {
            size if size > limit => Err(too_large(size, limit)),
            _ => Ok(Some(section.data(LittleEndian, data).map_err(damaged)?.to_vec())),
        }
    };
    let too_large = |size, limit| FileError::ManifestTooLarge { size, limit };
    let Some(manifest) = content(b".plugyard", MAX_MANIFEST, too_large)? else { return Ok(None) };
    if header.e_machine(LittleEndian) != MACHINE {
        return Err(FileError::OtherArchitecture);
    }
    let too_large = |size, limit| FileError::ModulesTooLarge { size, limit };
    let modules = content(b".plugyard_modules", MAX_MODULES, too_large)?.unwrap_or_default();
    Ok(Some(Sections { manifest, modules }))
}
