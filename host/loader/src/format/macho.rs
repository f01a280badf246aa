//! Mach-O files, and universal files that hold one for each of several architectures.

use std::env::consts::ARCH;
use std::path::Path;

use object::read::macho::{
    FatArch, LoadCommandVariant, MachHeader, MachOFatFile32, MachOFatFile64, MachOFile64,
};
use object::{FileKind, LittleEndian, Object, ObjectSection, ObjectSegment, ObjectSymbol};
use object::{ReadCacheRange, ReadRef, macho};
use plugyard_abi::ENTRY_SYMBOL;

use super::{Data, Format, Links, Sections, check_within};
use crate::error::FileError;

type Slice<'a> = ReadCacheRange<'a, std::fs::File>;

pub(super) fn sections(data: Data<'_>) -> Result<Option<Sections>, FileError> {
    let (offset, size) = range_of_slice(data)?;
    check_within(data.len().unwrap_or(0), [(offset, size)].into_iter())?;
    let file = MachOFile64::<LittleEndian, Slice<'_>>::parse(data.range(offset, size))?;
    let header = file.macho_header();
    if ![macho::MH_DYLIB, macho::MH_BUNDLE].contains(&header.filetype(LittleEndian)) {
        return Ok(None);
    }
    check_within(size, file.segments().map(|segment| segment.file_range()))?;
    let target = (Format::MachO, architecture(header.cputype(LittleEndian)));
    Sections::read(target, ["__plugyard", "__plugyard_mods"], |name| {
        file.section_by_name(name).map(|own| (own.size(), move || own.data()))
    })
}

pub(super) fn links(data: Data<'_>) -> object::Result<Links> {
    const ORIGIN: &str = "@loader_path";
    let ((offset, size), mut links) = (range_of_slice(data)?, Links::default());
    let file = MachOFile64::<LittleEndian, Slice<'_>>::parse(data.range(offset, size))?;
    for command in file.macho_load_commands()? {
        let command = command?;
        let text = |at| command.string(LittleEndian, at).map(String::from_utf8_lossy);
        match command.variant()? {
            LoadCommandVariant::Rpath(own) => links.add_folder(&text(own.path)?, ORIGIN),
            LoadCommandVariant::Dylib(own) => {
                let path = text(own.dylib.name)?.into_owned();
                Path::new(&path)
                    .parent()
                    .and_then(Path::to_str)
                    .inspect(|own| links.add_folder(own, ORIGIN));
                links.needed.push(path);
            }
            _ => {}
        }
    }
    // C's names begin with an underscore there.
    let is_entry = |name: &str| name.strip_prefix('_') == Some(ENTRY_SYMBOL);
    links.has_entry =
        file.symbols().any(|own| own.is_definition() && own.name().is_ok_and(is_entry));
    Ok(links)
}

/// The part of the file that is for this architecture, or else its first part.
fn range_of_slice(data: Data<'_>) -> object::Result<(u64, u64)> {
    fn choose(slices: &[impl FatArch]) -> Option<(u64, u64)> {
        let own = slices.iter().find(|slice| architecture(slice.cputype()) == Some(ARCH));
        own.or(slices.first()).map(FatArch::file_range)
    }
    let range = match FileKind::parse(data)? {
        FileKind::MachOFat32 => choose(MachOFatFile32::parse(data)?.arches()),
        FileKind::MachOFat64 => choose(MachOFatFile64::parse(data)?.arches()),
        _ => data.len().ok().map(|len| (0, len)),
    };
    Ok(range.unwrap_or_default())
}

fn architecture(processor: macho::CpuType) -> Option<&'static str> {
    match processor {
        macho::CPU_TYPE_X86_64 => Some("x86_64"),
        macho::CPU_TYPE_ARM64 => Some("aarch64"),
        _ => None,
    }
}
