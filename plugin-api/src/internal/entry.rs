//! The symbol that a plugin exports, and the constructor that leads it to its feature.
//!
//! The symbol is defined here, once, and not by `#[plugin]`. That is what lets one source serve as
//! a library of its own and be linked, with other features, into a host or a test.

#![expect(unsafe_code, reason = "an exported symbol and linker sections are the boundary")]

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use plugyard_abi::{Bytes, Entry, FeatureTable, QueryTable, Table};

// SAFETY: nothing else has this name.
#[unsafe(export_name = "plugyard_entry")]
static ENTRY: Entry = Entry::new(table);

static FEATURE: OnceLock<&(FeatureTable, QueryTable)> = OnceLock::new();
static HAS_SEVERAL: AtomicBool = AtomicBool::new(false);

/// Called for each `#[plugin]` as its library is loaded. Naming the `sections` here keeps them, which
/// `#[used]` does not do with every linker.
pub fn export(tables: &'static (FeatureTable, QueryTable), sections: &[&'static [u8]]) {
    std::hint::black_box(sections);
    HAS_SEVERAL.fetch_or(FEATURE.set(tables).is_err(), Ordering::Relaxed);
}

extern "C" fn table(name: Bytes<'_>) -> Table {
    match FEATURE.get().filter(|_| !HAS_SEVERAL.load(Ordering::Relaxed)) {
        Some((feature, _)) if name.get() == FeatureTable::NAME.as_bytes() => feature.into(),
        Some((_, queries)) if name.get() == QueryTable::NAME.as_bytes() => queries.into(),
        _ => Table::ABSENT,
    }
}

/// How many bytes [`join`] makes of `parts`.
pub const fn joined_len(parts: &[&str]) -> usize {
    match parts {
        [] => 0,
        [first, rest @ ..] => first.len() + joined_len(rest),
    }
}

/// `concat!`, for constants that are not literals.
pub const fn join<const N: usize>(mut parts: &[&str]) -> [u8; N] {
    let mut bytes = [0; N];
    let mut room = bytes.as_mut_slice();
    while let [part, rest @ ..] = parts {
        let (own, after) = room.split_at_mut(part.len());
        own.copy_from_slice(part.as_bytes());
        (room, parts) = (after, rest);
    }
    bytes
}

/// Puts a feature's manifest, its browser modules and its table where the host looks for them.
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    (@modules) => {
        static MODULES: [u8; 0] = [];
    };
    (@modules $($part:expr,)+) => {
        $crate::__in_section!(
            MODULES = ::core::concat!($($part),+),
            ".plugyard_modules", ".plugmod", "__DATA,__plugyard_mods"
        );
    };
    ($feature:ty, $($environment:literal => $module:expr,)*) => {
        const _: () = {
            $crate::__in_section!(
                MANIFEST = <$feature as $crate::internal::Plugin>::MANIFEST,
                ".plugyard", ".plugyrd", "__DATA,__plugyard"
            );
            $crate::__export!(@modules $($environment, "\0", $module, "\0",)*);

            extern "C" fn constructor() {
                $crate::internal::export(&$crate::internal::Exporter::<$feature>::TABLES, &[&MANIFEST, &MODULES]);
            }

            #[used]
            #[cfg_attr(all(unix, not(target_vendor = "apple")), unsafe(link_section = ".init_array"))]
            #[cfg_attr(windows, unsafe(link_section = ".CRT$XCU"))]
            #[cfg_attr(target_vendor = "apple", unsafe(link_section = "__DATA,__mod_init_func,mod_init_funcs"))]
            static CONSTRUCTOR: extern "C" fn() = constructor;
        };
    };
}

/// Defines a static with the bytes of `$text`, in the section that has these names in ELF, PE and Mach-O.
#[doc(hidden)]
#[macro_export]
macro_rules! __in_section {
    ($name:ident = $text:expr, $elf:literal, $pe:literal, $macho:literal) => {
        #[used]
        #[cfg_attr(all(unix, not(target_vendor = "apple")), unsafe(link_section = $elf))]
        #[cfg_attr(windows, unsafe(link_section = $pe))]
        #[cfg_attr(target_vendor = "apple", unsafe(link_section = $macho))]
        static $name: [u8; $text.len()] = $crate::internal::join(&[$text]);
    };
}
