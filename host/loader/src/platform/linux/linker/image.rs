//! Reads what the dynamic linker will see in a private copy, and redirects some of its imports.

use std::fs::File;
use std::mem::offset_of;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use object::read::elf::{FileHeader, ProgramHeader, SectionHeader, Sym};
use object::{LittleEndian, ReadCache, elf};
use plugyard_protocol::BoxError;

use super::thunks::Thunk;
use super::{intercept, native, untracked};
use crate::error::{Obstacle, Refusal};
use crate::format::Links;
use crate::format::elf::{Header, dependencies, is_entry};

type Symbol = elf::Sym64<LittleEndian>;

#[derive(Debug, Default)]
pub(crate) struct Image {
    /// Where the entry lies, from the library's base address.
    pub(super) entry: usize,
    /// The addresses that the mapping covers, from the same base.
    pub(super) extent: Range<usize>,
    pub(super) links: Links,
    /// Something that it links or imports, and that may keep a pointer to its code unseen.
    pub(super) foreign_dependency: Option<Obstacle>,
    /// What its imports of untracked functions now lead to.
    pub(super) thunks: Vec<Thunk>,
}

impl Image {
    pub(crate) fn prepare(copy: &Path) -> Result<Self, Refusal> {
        match Self::read_and_redirect(copy) {
            // A shared `std` would start threads and keep pointers where no stand-in sees it.
            Ok(image) if image.links.has_dynamic_std() => Err(Refusal::DynamicStd),
            Ok(image) if image.entry == 0 => Err(Refusal::NoEntry),
            Ok(image) => Ok(image),
            Err(error) => Err(Refusal::Damaged { error: error.to_string() }),
        }
    }

    fn read_and_redirect(copy: &Path) -> Result<Self, BoxError> {
        let file = File::options().read(true).write(true).open(copy)?;
        let (data, endian) = (&ReadCache::new(&file), LittleEndian);
        let header = Header::parse(data)?;
        let sections = header.sections(endian, data)?;
        let mut image = Self::default();

        // Only these are mapped. The size of a thread-local segment, for one, is that of each thread's block.
        let segments = header.program_headers(endian, data)?.iter();
        let loaded = segments.filter(|segment| segment.p_type(endian) == elf::PT_LOAD);
        let start = loaded.clone().map(|segment| segment.p_vaddr(endian)).min().unwrap_or(0);
        let ends = loaded.map(|own| own.p_vaddr(endian).saturating_add(own.p_memsz(endian)));
        image.extent = start.try_into()?..ends.max().unwrap_or(0).try_into()?;

        image.links = dependencies(&sections, data)?;
        let foreign = image.links.needed.iter().find(|name| !native::is_of_the_runtime(name));
        image.foreign_dependency =
            foreign.map(|name| Obstacle::NativeLibrary { library: name.clone() });

        let versions = sections.gnu_versym(endian, data)?.map_or(&[][..], |(versions, _)| versions);
        let symbols = sections.symbols(endian, data, elf::SHT_DYNSYM)?;
        let table_offset = sections.section(symbols.section())?.sh_offset(endian);
        let mut table = object::bytes_of_slice(symbols.symbols()).to_vec();
        for (index, symbol) in symbols.enumerate() {
            let name = symbols.symbol_name(endian, symbol)?;
            // An earlier process may have redirected it, to an address of its own.
            let is_redirected =
                symbol.is_absolute(endian) && symbol.st_visibility() == elf::STV_HIDDEN;
            if symbol.is_undefined(endian) || is_redirected {
                // Every symbol of the C runtime has a version. One without comes from the program.
                let has_version =
                    |own: &elf::Versym<_>| own.0.get(endian).index() > elf::VER_NDX_GLOBAL;
                let is_foreign = symbol.st_bind() == elf::STB_GLOBAL
                    && !versions.get(index.0).is_some_and(has_version);
                match intercept::replacement(name).or_else(|| image.watch(name)) {
                    Some(address) => redirect(&mut table[index.0 * size_of::<Symbol>()..], address),
                    None if is_redirected => return Err("an import leads to another host".into()),
                    None if is_foreign || untracked::is_callback_variable(name) => {
                        image.depends_on(name);
                    }
                    None => {}
                }
            } else if is_entry(name, symbol) {
                image.entry = symbol.st_value(endian).try_into()?;
            }
        }
        file.write_all_at(&table, table_offset)?;
        Ok(image)
    }

    /// Where the import of this name is to lead, if it is an untracked function.
    fn watch(&mut self, name: &[u8]) -> Option<usize> {
        let function = untracked::function(name)?;
        let real = function.address();
        let Some(thunk) = real.and_then(|real| Thunk::new(function, real)) else {
            self.depends_on(name);
            return real;
        };
        Some(self.thunks.push_mut(thunk).address())
    }

    fn depends_on(&mut self, import: &[u8]) {
        self.foreign_dependency.get_or_insert_with(|| Obstacle::UnknownImport {
            symbol: import.escape_ascii().to_string(),
        });
    }
}

/// Turns the import with which `table` begins into a hidden, absolute symbol for `address`.
///
/// The dynamic linker (glibc 2.28 and later) binds such a symbol without looking it up. So the
/// change reaches this library alone, C code in it included, and holds before its constructors run.
fn redirect(table: &mut [u8], address: usize) {
    // `st_other`, `st_shndx` and `st_value` follow each other.
    let patch =
        [&[elf::STV_HIDDEN.0][..], &elf::SHN_ABS.0.to_le_bytes(), &address.to_le_bytes()].concat();
    table[offset_of!(Symbol, st_other)..][..patch.len()].copy_from_slice(&patch);
}
