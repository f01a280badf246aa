//! The symbol that a plugin exports, and the sections that lead to its feature.
//!
//! The symbol is defined here, once, and not by `#[plugin]`. That is what lets one source serve as
//! a library of its own and be linked, with other features, into a host or a test.

#![expect(unsafe_code, reason = "an exported symbol and linker sections are the boundary")]

use plugyard_abi::{Bytes, Entry, FeatureTable, QueryTable, Table};

/// What `#[plugin]` leaves in the `plugyard_features` section.
pub type Exported = Option<&'static (FeatureTable, QueryTable)>;

// SAFETY: nothing else has this name.
#[unsafe(export_name = "plugyard_entry")]
static ENTRY: Entry = Entry::new(table);

/// Makes sure that the section exists, so that the linker defines its bounds.
#[used]
// SAFETY: the section holds nothing but `Exported` values.
#[unsafe(link_section = "plugyard_features")]
static PLACEHOLDER: Exported = None;

unsafe extern "Rust" {
    #[link_name = "__start_plugyard_features"]
    static START: [Exported; 0];
    #[link_name = "__stop_plugyard_features"]
    static STOP: [Exported; 0];
}

extern "C" fn table(name: Bytes<'_>) -> Table {
    let (start, stop) = ((&raw const START).cast::<Exported>(), &raw const STOP);
    let len = (stop.addr() - start.addr()) / size_of::<Exported>();
    // SAFETY: the linker puts the two symbols at the ends of the section, which is never written.
    let mut features = unsafe { std::slice::from_raw_parts(start, len) }.iter().flatten();
    match (features.next(), features.next()) {
        (Some((feature, _)), None) if name.get() == FeatureTable::NAME.as_bytes() => feature.into(),
        (Some((_, queries)), None) if name.get() == QueryTable::NAME.as_bytes() => queries.into(),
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

/// `concat!`, for constants that are no literals.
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
    ($feature:ty, $($environment:literal => $module:expr,)*) => {
        const _: () = {
            const MANIFEST: &str = <$feature as $crate::internal::Plugin>::MANIFEST;

            #[used]
            #[unsafe(link_section = ".plugyard")]
            static BYTES: [u8; MANIFEST.len()] = $crate::internal::join(&[MANIFEST]);

            $(const _: () = {
                const MODULE: &str = ::core::concat!($environment, "\0", $module, "\0");

                #[used]
                #[unsafe(link_section = ".plugyard_modules")]
                static BYTES: [u8; MODULE.len()] = $crate::internal::join(&[MODULE]);
            };)*

            #[used]
            #[unsafe(link_section = "plugyard_features")]
            static FEATURE: $crate::internal::Exported =
                ::core::option::Option::Some(&$crate::internal::Exporter::<$feature>::TABLES);
        };
    };
}
