//! The one exported symbol, and the layout check on the tables that it hands out.

use std::ffi::c_void;
use std::ptr;

use abi_stable::StableAbi;
use abi_stable::abi_stability::abi_checking::{
    CheckingGlobals, check_layout_compatibility_with_globals,
};
use abi_stable::type_layout::{TLFieldOrFunction, TypeLayout};

use crate::{Bytes, FeatureTable, QueryTable};

/// The name of the static [`Entry`] that a plugin exports.
pub const ENTRY_SYMBOL: &str = "plugyard_entry";

/// The version of [`Entry`] itself. Tables carry their revision in their names.
pub const VERSION: u32 = 1;

/// What a plugin exports.
#[repr(C)]
#[derive(Debug)]
pub struct Entry {
    version: u32,
    table: extern "C" fn(name: Bytes<'_>) -> Table,
}

frozen!(Entry, 16, version @ 0, table @ 8);

/// A table and the description of its layout, or two nulls for a name that is not known.
/// Both live for as long as the library is mapped.
#[repr(C)]
#[derive(Debug, StableAbi)]
pub struct Table {
    layout: *const c_void,
    functions: *const c_void,
}

frozen!(Table, 16, layout @ 0, functions @ 8);

/// Why an [`Entry`] gave no usable table.
#[derive(Debug, PartialEq, Eq)]
pub enum TableError {
    /// The entry has this version, which is not [`VERSION`].
    Version(u32),
    /// There is no table of that name.
    Absent,
    /// The table comes without a description of its layout.
    Undescribed,
    /// The table is laid out differently. Holds the name of the first type or field that differs.
    Layout(String),
}

impl Entry {
    /// An entry that answers names with `table`.
    pub const fn new(table: extern "C" fn(name: Bytes<'_>) -> Table) -> Self {
        Self { version: VERSION, table }
    }

    /// Fetches the feature table from a library's entry, and checks its layout.
    ///
    /// # Safety
    /// `entry` points at a `u32`, and at a whole `Entry` if that is [`VERSION`]. Its library stays
    /// mapped for as long as the table, and anything that comes out of the table, is in use.
    pub unsafe fn feature_table(entry: *const Self) -> Result<FeatureTable, TableError> {
        // SAFETY: the caller's promise.
        unsafe { Self::table(entry, FeatureTable::NAME) }
    }

    /// As [`feature_table`](Self::feature_table), for the query table.
    ///
    /// # Safety
    /// The same.
    pub unsafe fn query_table(entry: *const Self) -> Result<QueryTable, TableError> {
        // SAFETY: the caller's promise.
        unsafe { Self::table(entry, QueryTable::NAME) }
    }

    /// # Safety
    /// As for [`feature_table`](Self::feature_table).
    unsafe fn table<T: StableAbi + Copy>(entry: *const Self, name: &str) -> Result<T, TableError> {
        // SAFETY: the caller's promise; the version comes first in every revision.
        let version = unsafe { entry.cast::<u32>().read_unaligned() };
        if version != VERSION {
            return Err(TableError::Version(version));
        }
        // SAFETY: the caller's promise.
        let table = unsafe { (*entry).table }(name.as_bytes().into());
        // SAFETY: the caller keeps the library mapped.
        unsafe { table.checked() }
    }
}

impl Table {
    /// The answer to a name that is not known.
    pub const ABSENT: Self = Self { layout: ptr::null(), functions: ptr::null() };

    fn new<T: StableAbi>(functions: &'static T) -> Self {
        Self { layout: ptr::from_ref(T::LAYOUT).cast(), functions: ptr::from_ref(functions).cast() }
    }

    /// A table whose name alone stands for its layout.
    pub(crate) fn undescribed<T>(functions: &'static T) -> Self {
        Self { layout: ptr::null(), functions: ptr::from_ref(functions).cast() }
    }

    pub(crate) fn functions(&self) -> Option<ptr::NonNull<c_void>> {
        ptr::NonNull::new(self.functions.cast_mut())
    }

    /// # Safety
    /// The library that made this table is mapped.
    unsafe fn checked<T: StableAbi + Copy>(self) -> Result<T, TableError> {
        if self.functions.is_null() {
            return Err(TableError::Absent);
        }
        // SAFETY: `new` took the pointer from a static layout.
        let found = unsafe { self.layout.cast::<TypeLayout>().as_ref() };
        let found = found.ok_or(TableError::Undescribed)?;
        // The usual shared globals would keep pointers into the library after it is unmapped.
        let globals = CheckingGlobals::new();
        if let Err(differences) =
            check_layout_compatibility_with_globals(T::LAYOUT, found, &globals)
        {
            let step = differences.errors.first().and_then(|error| error.stack_trace.first());
            let name = match step.map(|step| step.expected) {
                Some(TLFieldOrFunction::Field(field)) => field.name(),
                Some(TLFieldOrFunction::Function(function)) => function.name.as_str(),
                None => T::LAYOUT.name(),
            };
            return Err(TableError::Layout(name.to_owned()));
        }
        // SAFETY: the library's own description says that this is a `T`.
        Ok(unsafe { *self.functions.cast::<T>() })
    }
}

impl From<&'static FeatureTable> for Table {
    fn from(functions: &'static FeatureTable) -> Self {
        Self::new(functions)
    }
}

impl From<&'static QueryTable> for Table {
    fn from(functions: &'static QueryTable) -> Self {
        Self::new(functions)
    }
}
