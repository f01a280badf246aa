//! Reads what the dynamic linker will see in a private copy, and redirects some of its imports.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use object::read::elf::{FileHeader, ProgramHeader, SectionHeader, Sym};
use object::{LittleEndian, ReadCache, elf};
use plugyard_abi::{ENTRY_SYMBOL, Entry};
use plugyard_api::BoxError;

use super::intercept;
use crate::catalog::Header;

type Symbol = elf::Sym64<LittleEndian>;

#[derive(Debug, Default)]
pub(super) struct Image {
    /// Where the entry lies, from the start of the mapping.
    pub(super) entry: usize,
    /// How many addresses the mapping covers.
    pub(super) size: usize,
    /// The native libraries that it links.
    pub(super) needed: Vec<OsString>,
    /// Where it looks for them.
    pub(super) search_path: Vec<String>,
}

impl Image {
    pub(super) fn prepare(copy: &Path) -> Result<Self, String> {
        match Self::read_and_redirect(copy) {
            // A shared `std` would start threads and keep pointers where no stand-in sees it.
            Ok(image) if image.needed.iter().any(|name| name.as_bytes().starts_with(b"libstd-")) => Err(
                "it links Rust's standard library dynamically, so it could not be unloaded safely\n\
                 help: build it without `-C prefer-dynamic`".to_owned()
            ),
            Ok(image) if image.entry != 0 => Ok(image),
            Ok(_) => Err(format!(
                "it has a manifest, but does not export the static `{ENTRY_SYMBOL}`\n\
                 help: build it with `#[plugin]` from plugyard-api"
            )),
            Err(error) => Err(format!("it is damaged: {error}\nhelp: copy the library again")),
        }
    }

    fn read_and_redirect(copy: &Path) -> Result<Self, BoxError> {
        let file = File::options().read(true).write(true).open(copy)?;
        let (data, endian) = (&ReadCache::new(&file), LittleEndian);
        let header = Header::parse(data)?;
        let sections = header.sections(endian, data)?;
        let mut image = Self::default();

        for segment in header.program_headers(endian, data)? {
            let end = segment.p_vaddr(endian).saturating_add(segment.p_memsz(endian));
            image.size = image.size.max(end.try_into()?);
        }
        let dynamic = sections.dynamic_table(endian, data)?;
        for entry in &dynamic {
            if entry.tag == elf::DT_NEEDED {
                image.needed.push(OsStr::from_bytes(dynamic.string(entry)?).to_owned());
            } else if entry.tag == elf::DT_RUNPATH || entry.tag == elf::DT_RPATH {
                let folders = String::from_utf8_lossy(dynamic.string(entry)?);
                image.search_path.extend(folders.split(':').map(str::to_owned));
            }
        }
        let symbols = sections.symbols(endian, data, elf::SHT_DYNSYM)?;
        let table_offset = sections.section(symbols.section())?.sh_offset(endian);
        for (index, symbol) in symbols.enumerate() {
            let name = symbols.symbol_name(endian, symbol)?;
            // An earlier process may have redirected it, to an address of its own.
            let is_redirected =
                symbol.is_absolute(endian) && symbol.st_visibility() == elf::STV_HIDDEN;
            if symbol.is_undefined(endian) || is_redirected {
                let offset = table_offset + (index.0 * size_of::<Symbol>()) as u64;
                match intercept::replacement(name) {
                    Some(address) => redirect(&file, offset, address)?,
                    None if is_redirected => return Err("an import leads to another host".into()),
                    None => {}
                }
            } else if name == ENTRY_SYMBOL.as_bytes()
                && symbol.st_type() == elf::STT_OBJECT
                && symbol.st_size(endian) >= size_of::<Entry>() as u64
            {
                image.entry = symbol.st_value(endian).try_into()?;
            }
        }
        Ok(image)
    }
}

/// Turns the import whose symbol lies at `offset` into a hidden, absolute symbol for `address`.
///
/// The dynamic linker (glibc 2.28 and later) binds such a symbol without looking it up. So the
/// change reaches this library alone, C code in it included, and holds before its constructors run.
fn redirect(file: &File, offset: u64, address: usize) -> std::io::Result<()> {
    // `st_other`, `st_shndx` and `st_value` follow each other.
    let patch =
        [&[elf::STV_HIDDEN.0][..], &elf::SHN_ABS.0.to_le_bytes(), &address.to_le_bytes()].concat();
    file.write_all_at(&patch, offset + offset_of!(Symbol, st_other) as u64)
}
