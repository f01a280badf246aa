//! ELF files.

use object::read::elf::{FileHeader, ProgramHeader, SectionHeader, SectionTable, Sym};
use object::{LittleEndian, ReadRef, elf};
use plugyard_abi::{ENTRY_SYMBOL, Entry};

use super::{Data, Format, Links, Sections, check_within};
use crate::error::FileError;

/// The kind of ELF file that a host can load.
pub(crate) type Header = elf::FileHeader64<LittleEndian>;

/// `start` is the first six bytes of the file.
pub(super) fn sections(
    data: Data<'_>,
    len: u64,
    start: &[u8],
) -> Result<Option<Sections>, FileError> {
    if start.get(4..6).is_some_and(|kind| kind != [2, 1]) {
        return Err(FileError::OtherArchitecture);
    }
    let header = Header::parse(data)?;
    let segments = header.program_headers(LittleEndian, data)?;
    let is_program = segments.iter().any(|segment| segment.p_type(LittleEndian) == elf::PT_INTERP);
    if header.e_type(LittleEndian) != elf::ET_DYN || is_program {
        return Ok(None);
    }
    let sections = header.sections(LittleEndian, data)?;
    let find = |name: &str| Some(sections.section_by_name(LittleEndian, name.as_bytes())?.1);
    // A file of debug symbols has the library's headers, without what they describe.
    if find(".text").is_some_and(|code| code.sh_type(LittleEndian) == elf::SHT_NOBITS) {
        return Ok(None);
    }
    check_within(len, segments.iter().map(|segment| segment.file_range(LittleEndian)))?;
    check_within(len, sections.iter().filter_map(|section| section.file_range(LittleEndian)))?;
    sections.iter().try_for_each(|own| sections.section_name(LittleEndian, own).map(drop))?;
    let architecture = match header.e_machine(LittleEndian) {
        elf::EM_X86_64 => Some("x86_64"),
        elf::EM_AARCH64 => Some("aarch64"),
        _ => None,
    };
    Sections::read((Format::Elf, architecture), [".plugyard", ".plugyard_modules"], |name| {
        find(name).map(|own| (own.sh_size(LittleEndian), || own.data(LittleEndian, data)))
    })
}

pub(super) fn links(data: Data<'_>) -> object::Result<Links> {
    let sections = Header::parse(data)?.sections(LittleEndian, data)?;
    let symbols = sections.symbols(LittleEndian, data, elf::SHT_DYNSYM)?;
    let has_entry = symbols
        .iter()
        .any(|own| symbols.symbol_name(LittleEndian, own).is_ok_and(|name| is_entry(name, own)));
    Ok(Links { has_entry, ..dependencies(&sections, data)? })
}

/// Its links, without a look for the entry.
pub(crate) fn dependencies<'a, R: ReadRef<'a>>(
    sections: &SectionTable<'a, Header, R>,
    data: R,
) -> object::Result<Links> {
    let (dynamic, mut links) = (sections.dynamic_table(LittleEndian, data)?, Links::default());
    for entry in &dynamic {
        let text = || dynamic.string(entry).map(String::from_utf8_lossy);
        if entry.tag == elf::DT_NEEDED {
            links.needed.push(text()?.into_owned());
        } else if entry.tag == elf::DT_RUNPATH || entry.tag == elf::DT_RPATH {
            for folder in text()?.split(':') {
                links.add_folder(folder, "$ORIGIN");
                links.add_folder(folder, "${ORIGIN}");
            }
        }
    }
    Ok(links)
}

pub(crate) fn is_entry(name: &[u8], symbol: &elf::Sym64<LittleEndian>) -> bool {
    name == ENTRY_SYMBOL.as_bytes()
        && !symbol.is_undefined(LittleEndian)
        && symbol.st_type() == elf::STT_OBJECT
        && symbol.st_size(LittleEndian) >= size_of::<Entry>() as u64
}
