//! Reads a manifest and modules out of a library's file, and refuses a file that `dlopen` would choke on.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use object::read::elf::{FileHeader, ProgramHeader, SectionHeader};
use object::{LittleEndian, ReadCache, elf};

use super::modules::{self, MAX_MODULES, Modules};
use plugyard_protocol::manifest::{MAX_MANIFEST, Manifest};

/// The kind of ELF file that this host can load.
pub(crate) type Header = elf::FileHeader64<LittleEndian>;

#[cfg(target_arch = "x86_64")]
const MACHINE: elf::Machine = elf::EM_X86_64;
#[cfg(target_arch = "aarch64")]
const MACHINE: elf::Machine = elf::EM_AARCH64;

pub(crate) fn read_manifest(path: &Path) -> Result<Option<Manifest>, String> {
    Ok(read(path)?.map(|(manifest, _)| manifest))
}

/// What the file says of itself, `None` if it is no plugin, or why it cannot be used.
pub(super) fn read(path: &Path) -> Result<Option<(Manifest, Modules)>, String> {
    let meant_as_library = super::is_named_as_library(path);
    let (file, len, start) = match open(path) {
        Ok(opened) => opened,
        Err(error) if meant_as_library => return Err(format!("it cannot be read: {error}")),
        Err(_) => return Ok(None),
    };
    match start[..] {
        [0x7f, b'E', b'L', b'F', 2, 1] => sections(&ReadCache::new(file), len),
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

fn sections(data: &ReadCache<File>, len: u64) -> Result<Option<(Manifest, Modules)>, String> {
    let damaged = |_| cut_short();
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
        return Err(cut_short());
    }
    let content = |name: &[u8], what: &str, limit: u64| {
        let Some((_, section)) = sections.section_by_name(LittleEndian, name) else {
            return Ok(None);
        };
        match section.sh_size(LittleEndian) {
            size if size > limit => Err(format!("{what} {size} bytes, and the limit is {limit}")),
            _ => section.data(LittleEndian, data).map(Some).map_err(damaged),
        }
    };
    let Some(manifest) = content(b".plugyard", "its manifest takes", MAX_MANIFEST)? else {
        return Ok(None);
    };
    if header.e_machine(LittleEndian) != MACHINE {
        return Err(other_architecture());
    }
    let manifest =
        plugyard_protocol::manifest::parse(manifest).map_err(|error| error.to_string())?;
    let modules = content(b".plugyard_modules", "its modules take", MAX_MODULES)?;
    let modules = modules::parse(modules.unwrap_or_default(), &manifest)?;
    Ok(Some((manifest, modules)))
}

fn cut_short() -> String {
    "it is cut short or damaged\nhelp: copy the library again".to_owned()
}

fn other_architecture() -> String {
    let own = std::env::consts::ARCH;
    format!("it is built for another architecture\nhelp: build it for {own}")
}
