//! Reads a library's file without running it, whichever system it is for.

pub(crate) mod elf;
mod macho;
mod pe;

use std::env::consts::{ARCH, DLL_EXTENSION};
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use object::ReadCache;
use plugyard_common::text::file_name;
use plugyard_protocol::manifest::MAX_MANIFEST;

use crate::error::{FileError, Refusal};
use crate::modules::MAX_MODULES;
use crate::platform::{FORMAT, SYSTEM};

type Data<'a> = &'a ReadCache<File>;

/// A kind of file that holds a library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// That of Linux, and of most other Unix systems.
    Elf,
    /// That of Windows.
    Pe,
    /// That of macOS.
    MachO,
}

impl Format {
    const MAGIC: [(&[u8], Self); 5] = [
        (b"\x7fELF", Self::Elf),
        (b"MZ", Self::Pe),
        (b"\xcf\xfa\xed\xfe", Self::MachO),
        // Universal files, with offsets of 32 and of 64 bits.
        (b"\xca\xfe\xba\xbe", Self::MachO),
        (b"\xca\xfe\xba\xbf", Self::MachO),
    ];

    /// The system that is best known for it.
    pub(crate) const fn system(self) -> &'static str {
        match self {
            Self::Elf => "Linux",
            Self::Pe => "Windows",
            Self::MachO => "macOS",
        }
    }
}

/// What a plugin's file says of itself.
pub(crate) struct Sections {
    pub(crate) manifest: Vec<u8>,
    pub(crate) modules: Vec<u8>,
    pub(crate) format: Format,
    /// As Rust names it, if it is one that a host can have.
    architecture: Option<&'static str>,
}

impl Sections {
    /// Refuses a plugin that this host cannot load.
    pub(crate) fn check_target(&self) -> Result<(), FileError> {
        match self.format {
            FORMAT if self.architecture == Some(ARCH) => Ok(()),
            FORMAT => Err(FileError::OtherArchitecture),
            other => Err(FileError::OtherSystem { system: other.system(), host: SYSTEM }),
        }
    }

    /// `find` gives the size of the section of a name, and a way to read it.
    fn read<'a, Content: FnOnce() -> object::Result<&'a [u8]>>(
        (format, architecture): (Format, Option<&'static str>),
        [manifest, modules]: [&'static str; 2],
        find: impl Fn(&'static str) -> Option<(u64, Content)>,
    ) -> Result<Option<Self>, FileError> {
        let manifest = match find(manifest) {
            None => return Ok(None),
            Some((..=MAX_MANIFEST, content)) => content()?.to_vec(),
            Some((size, _)) => {
                return Err(FileError::ManifestTooLarge { size, limit: MAX_MANIFEST });
            }
        };
        let modules = match find(modules) {
            None => Vec::new(),
            Some((..=MAX_MODULES, content)) => content()?.to_vec(),
            Some((size, _)) => return Err(FileError::ModulesTooLarge { size, limit: MAX_MODULES }),
        };
        Ok(Some(Self { manifest, modules, format, architecture }))
    }
}

impl From<object::Error> for FileError {
    fn from(_: object::Error) -> Self {
        Self::Truncated
    }
}

/// What a library needs of others, and whether it offers what a host needs.
#[derive(Debug, Default)]
pub struct Links {
    /// The native libraries that it links.
    pub needed: Vec<String>,
    /// The folders in which it looks for them, as far as they are given from its own.
    pub relative_folders: Vec<PathBuf>,
    /// Whether it exports a plugin's entry.
    pub has_entry: bool,
}

impl Links {
    /// Of a plugin for this system. Refuses one that cannot be loaded safely.
    #[allow(dead_code, reason = "Linux reads the same as it rewrites the file")]
    pub(crate) fn of_plugin(path: &Path) -> Result<Self, Refusal> {
        let damaged = |error: &dyn Display| Refusal::Damaged { error: error.to_string() };
        let data = &ReadCache::new(File::open(path).map_err(|error| damaged(&error))?);
        let links = match FORMAT {
            Format::Elf => elf::links(data),
            Format::Pe => pe::links(data),
            Format::MachO => macho::links(data),
        };
        match links.map_err(|error| damaged(&error))? {
            links if links.has_dynamic_std() => Err(Refusal::DynamicStd),
            links if !links.has_entry => Err(Refusal::NoEntry),
            links => Ok(links),
        }
    }

    /// Whether it shares Rust's standard library with others.
    pub fn has_dynamic_std(&self) -> bool {
        let is_std = |name: &str| name.strip_prefix("lib").unwrap_or(name).starts_with("std-");
        self.needed.iter().any(|path| is_std(&file_name(Path::new(path))))
    }

    /// Notes `folder` if it begins with `origin`, which stands for the library's own folder.
    fn add_folder(&mut self, folder: &str, origin: &str) {
        let rest = folder.strip_prefix(origin).map(|rest| rest.trim_start_matches('/'));
        self.relative_folders.extend(rest.map(PathBuf::from));
    }
}

/// A name says nothing about a plugin, but it does tell a broken library from a README. `.so` is
/// used for plugins on every system.
pub(crate) fn is_named_as_library(path: &Path) -> bool {
    path.extension().is_some_and(|own| own == "so" || own.eq_ignore_ascii_case(DLL_EXTENSION))
}

/// Whether the file is named as a library, perhaps with a version at the end.
pub fn is_named_as_native_library(path: &Path) -> bool {
    is_named_as_library(path) || file_name(path).contains(".so.")
}

/// `None` if the file is not a plugin.
pub(crate) fn read_sections(path: &Path) -> Result<Option<Sections>, FileError> {
    let is_meant_as_library = is_named_as_library(path);
    let (file, len, start) = match open(path) {
        Ok(opened) => opened,
        Err(error) if is_meant_as_library => return Err((&error).into()),
        Err(_) => return Ok(None),
    };
    let known = Format::MAGIC.into_iter().find(|(magic, _)| start.starts_with(magic));
    let (data, format) = (&ReadCache::new(file), known.map(|(_, format)| format));
    let sections = match format {
        Some(Format::Elf) => elf::sections(data, len, &start),
        Some(Format::Pe) => pe::sections(data, len),
        Some(Format::MachO) => macho::sections(data),
        None => Ok(None),
    };
    let is_cut_short =
        |&(magic, format): &(&[u8], _)| format == FORMAT && magic.starts_with(&start);
    // `MZ` may begin any text, and a Java class begins as a universal file does.
    let is_surely_own = format == Some(FORMAT) && (is_meant_as_library || FORMAT == Format::Elf);
    match sections {
        Ok(Some(_)) => sections,
        _ if is_surely_own => sections,
        _ if !is_meant_as_library => Ok(None),
        _ if start.is_empty() => Err(FileError::EmptyFile),
        _ if Format::MAGIC.iter().any(is_cut_short) => Err(FileError::Truncated),
        _ => Err(FileError::NotALibrary { system: SYSTEM }),
    }
}

fn open(path: &Path) -> io::Result<(File, u64, Vec<u8>)> {
    let file = File::open(path)?;
    let mut start = Vec::with_capacity(6);
    (&file).take(6).read_to_end(&mut start)?;
    let len = file.metadata()?.len();
    Ok((file, len, start))
}

/// Touching a page that is mapped past the end of its file ends the process.
fn check_within(len: u64, mut ranges: impl Iterator<Item = (u64, u64)>) -> Result<(), FileError> {
    let is_past = |(offset, size): (u64, u64)| size > 0 && offset.saturating_add(size) > len;
    if ranges.any(is_past) { Err(FileError::Truncated) } else { Ok(()) }
}
