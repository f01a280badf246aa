//! Reads a manifest out of a library's file, and refuses a file that `dlopen` would choke on.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use object::read::elf::{FileHeader, ProgramHeader, SectionHeader};
use object::{LittleEndian, ReadCache, elf};

use super::manifest::{MAX_MANIFEST, Manifest};

/// The kind of ELF file that this host can load.
pub(crate) type Header = elf::FileHeader64<LittleEndian>;

#[cfg(target_arch = "x86_64")]
const MACHINE: elf::Machine = elf::EM_X86_64;
#[cfg(target_arch = "aarch64")]
const MACHINE: elf::Machine = elf::EM_AARCH64;

/// The manifest in the file, `None` if it is no plugin, or why it cannot be used.
pub(crate) fn read_manifest(path: &Path) -> Result<Option<Manifest>, String> {
    let meant_as_library = super::is_named_as_library(path);
    let (file, len, start) = match open(path) {
        Ok(opened) => opened,
        Err(error) if meant_as_library => return Err(format!("it cannot be read: {error}")),
        Err(_) => return Ok(None),
    };
    match start[..] {
        [0x7f, b'E', b'L', b'F', 2, 1] => section(&ReadCache::new(file), len),
        [0x7f, b'E', b'L', b'F', _, _] => Err(other_architecture()),
        _ if !meant_as_library => Ok(None),
        [] => Err("it is empty\nhelp: copy the library again".to_owned()),
        _ if start.starts_with(&elf::ELFMAG[..start.len().min(4)]) => Err(cut_short()),
        _ => Err("it is not a shared library for Linux\n\
                  help: copy the `.so` that Cargo builds for a `cdylib`"
            .to_owned()),
    }
}

fn open(path: &Path) -> std::io::Result<(File, u64, Vec<u8>)> {
    let file = File::open(path)?;
    let mut start = Vec::with_capacity(6);
    (&file).take(6).read_to_end(&mut start)?;
    let len = file.metadata()?.len();
    Ok((file, len, start))
}

fn section(data: &ReadCache<File>, len: u64) -> Result<Option<Manifest>, String> {
    let damaged = |_| cut_short();
    let header = Header::parse(data).map_err(damaged)?;
    let segments = header.program_headers(LittleEndian, data).map_err(damaged)?;
    let is_program = segments.iter().any(|segment| segment.p_type(LittleEndian) == elf::PT_INTERP);
    if header.e_type(LittleEndian) != elf::ET_DYN || is_program {
        return Ok(None);
    }
    let sections = header.sections(LittleEndian, data).map_err(damaged)?;
    let ranges = segments.iter().map(|segment| segment.file_range(LittleEndian));
    let mut ranges =
        ranges.chain(sections.iter().filter_map(|section| section.file_range(LittleEndian)));
    // Touching a page that is mapped past the end of its file is a SIGBUS.
    if ranges.any(|(offset, size)| size > 0 && offset.saturating_add(size) > len)
        || sections.iter().any(|section| sections.section_name(LittleEndian, section).is_err())
    {
        return Err(cut_short());
    }
    let Some((_, section)) = sections.section_by_name(LittleEndian, b".plugyard") else {
        return Ok(None);
    };
    if header.e_machine(LittleEndian) != MACHINE {
        return Err(other_architecture());
    }
    let size = section.sh_size(LittleEndian);
    if size > MAX_MANIFEST {
        return Err(format!("its manifest takes {size} bytes, and the limit is {MAX_MANIFEST}"));
    }
    Manifest::parse(section.data(LittleEndian, data).map_err(damaged)?).map(Some)
}

fn cut_short() -> String {
    "it is cut short or damaged\nhelp: copy the library again".to_owned()
}

fn other_architecture() -> String {
    let own = std::env::consts::ARCH;
    format!("it is built for another architecture\nhelp: build it for {own}")
}
