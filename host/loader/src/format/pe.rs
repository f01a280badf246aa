//! PE files, which is what a DLL is.

use object::read::pe::{ImageNtHeaders, PeFile64, optional_header_magic};
use object::{LittleEndian, ReadRef, pe};
use plugyard_abi::ENTRY_SYMBOL;

use super::{Data, Format, Links, Sections, check_within};
use crate::error::FileError;

const SYMBOL_SIZE: u64 = size_of::<pe::ImageSymbol>() as u64;

pub(super) fn sections(data: Data<'_>, len: u64) -> Result<Option<Sections>, FileError> {
    if optional_header_magic(data)? != pe::IMAGE_NT_OPTIONAL_HDR64_MAGIC {
        return Err(FileError::OtherArchitecture);
    }
    let mut offset = pe::ImageDosHeader::parse(data)?.nt_headers_offset().into();
    let (headers, _) = pe::ImageNtHeaders64::parse(data, &mut offset)?;
    if !headers.file_header().characteristics.get(LittleEndian).contains(pe::IMAGE_FILE_DLL) {
        return Ok(None);
    }
    let sections = headers.sections(data, offset)?;
    let range = |own: &pe::ImageSectionHeader| {
        [own.pointer_to_raw_data, own.size_of_raw_data]
            .map(|own| own.get(LittleEndian).into())
            .into()
    };
    check_within(len, sections.iter().map(range))?;
    // The GNU linker ends a file with its symbols, and then their names, which begin with their length.
    let header = headers.file_header();
    if let symbols @ 1.. = u64::from(header.pointer_to_symbol_table.get(LittleEndian)) {
        let names = symbols + u64::from(header.number_of_symbols.get(LittleEndian)) * SYMBOL_SIZE;
        let size = data.read_at::<[u8; 4]>(names).map_or(u32::MAX, |own| u32::from_le_bytes(*own));
        check_within(len, [(names, size.into())].into_iter())?;
    }
    let architecture = match headers.file_header().machine.get(LittleEndian) {
        pe::IMAGE_FILE_MACHINE_AMD64 => Some("x86_64"),
        pe::IMAGE_FILE_MACHINE_ARM64 => Some("aarch64"),
        _ => None,
    };
    // A section's name has 8 bytes at most.
    Sections::read((Format::Pe, architecture), [".plugyrd", ".plugmod"], |name| {
        let section = sections.iter().find(|own| own.raw_name() == name.as_bytes())?;
        Some((section.pe_file_range().1.into(), || section.pe_data(data)))
    })
}

pub(super) fn links(data: Data<'_>) -> object::Result<Links> {
    let (file, mut links) = (PeFile64::parse(data)?, Links::default());
    if let Some(imports) = file.import_table()? {
        for library in imports.descriptors()? {
            let name = imports.name(library?.name.get(LittleEndian))?;
            links.needed.push(String::from_utf8_lossy(name).into_owned());
        }
    }
    if let Some(exports) = file.export_table()? {
        let mut names = exports.name_pointers().iter();
        links.has_entry = names.any(|own| {
            exports.name_from_pointer(own.get(LittleEndian)) == Ok(ENTRY_SYMBOL.as_bytes())
        });
    }
    Ok(links)
}
