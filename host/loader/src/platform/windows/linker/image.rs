//! Reads what Windows will see in a private copy.

use std::fs::File;
use std::path::Path;

use object::read::pe::{ImageNtHeaders, ImageOptionalHeader, ImageThunkData, PeFile64};
use object::{LittleEndian, ReadCache, pe};
use plugyard_protocol::BoxError;

use crate::error::{Obstacle, Refusal};
use crate::format::Links;

/// The beginnings of the names of the system's DLLs whose ways to call a plugin back have stand-ins.
const RUNTIME: [&str; 14] = [
    "advapi32.",
    "api-ms-win-core-synch-",
    "api-ms-win-crt-",
    "bcrypt.",
    "bcryptprimitives.",
    "crypt32.",
    "dbghelp.",
    "kernel32.",
    "msvcrt.",
    "ntdll.",
    "ucrtbase.",
    "userenv.",
    "vcruntime140",
    "ws2_32.",
];

#[derive(Debug, Default)]
pub(crate) struct Image {
    /// How many bytes it takes in memory.
    pub(super) size: usize,
    /// The DLLs that it imports from.
    pub(super) needed: Vec<String>,
    pub(super) imports: Vec<Import>,
    /// Where its directory of thread-locals lies, from its base address.
    pub(super) thread_locals: Option<usize>,
    /// Something that it links, and that may keep a pointer to its code unseen.
    pub(super) foreign_dependency: Option<Obstacle>,
}

#[derive(Debug)]
pub(super) struct Import {
    pub(super) name: String,
    /// Where Windows puts the function's address, from the library's base address.
    pub(super) slot: usize,
}

impl Image {
    pub(crate) fn prepare(copy: &Path) -> Result<Self, Refusal> {
        let needed = Links::of_plugin(copy)?.needed;
        Self::read(copy, needed).map_err(|error| Refusal::Damaged { error: error.to_string() })
    }

    fn read(copy: &Path, needed: Vec<String>) -> Result<Self, BoxError> {
        let data = &ReadCache::new(File::open(copy)?);
        let (file, mut imports) = (PeFile64::parse(data)?, Vec::new());
        let size = file.nt_headers().optional_header().size_of_image() as usize;
        if let Some(table) = file.import_table()? {
            for library in table.descriptors()? {
                let pe::ImageImportDescriptor { original_first_thunk, first_thunk, .. } = library?;
                let (names, mut slot) =
                    (original_first_thunk.get(LittleEndian), first_thunk.get(LittleEndian));
                let mut thunks = table.thunks(if names == 0 { slot } else { names })?;
                while let Some(thunk) = thunks.next::<pe::ImageNtHeaders64>()? {
                    if !thunk.is_ordinal() {
                        let name = String::from_utf8_lossy(table.hint_name(thunk.address())?.1);
                        imports.push(Import { name: name.into_owned(), slot: slot as usize });
                    }
                    slot = slot
                        .checked_add(8)
                        .filter(|&end| end as usize <= size)
                        .ok_or("an import lies outside it")?;
                }
            }
        }
        let is_foreign =
            |name: &&String| !RUNTIME.iter().any(|own| name.to_ascii_lowercase().starts_with(own));
        let delayed = file
            .data_directory(pe::IMAGE_DIRECTORY_ENTRY_DELAY_IMPORT)
            .map(|_| "a DLL with a delay");
        let foreign = needed.iter().find(is_foreign).map(String::as_str).or(delayed);
        let thread_locals = file.data_directory(pe::IMAGE_DIRECTORY_ENTRY_TLS);
        Ok(Self {
            size,
            imports,
            thread_locals: thread_locals.map(|own| own.virtual_address.get(LittleEndian) as usize),
            foreign_dependency: foreign
                .map(|name| Obstacle::NativeLibrary { library: name.to_owned() }),
            needed,
        })
    }
}
