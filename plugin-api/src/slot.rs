//! Collections that one feature owns and its dependents fill.
//!
//! The host keeps every slot as a list. A map and an ordered slot are two ways of reading one.

use std::collections::HashMap;
use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::internal::{Raw, encode};
use crate::{Caller, Cx, Error, Feature, Registration, Result};
use plugyard_protocol::messages::{Item, Request};

/// A list that one feature declares and reads, and that its dependents add to. The owner may add to it too.
///
/// ```
/// # use plugyard_api::prelude::*;
/// pub const MENU: ListSlot<String> = ListSlot::new("menu");
///
/// struct Window;
///
/// #[plugin(id = "window", version = "1.0.0")]
/// impl Feature for Window {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         MENU.declare(cx)?;
///         Ok(Self)
///     }
///
///     fn run(&mut self, cx: &Cx) -> Result<Task> {
///         log::info!("the menu has {:?}", MENU.items(cx)?);
///         Ok(Task::ready(()))
///     }
/// }
///
/// struct Help;
///
/// #[plugin(requires(window = "^1"))]
/// impl Feature for Help {
///     fn setup(cx: &mut Setup<Self>) -> Result<Self> {
///         MENU.add(cx, "Help".to_owned())?;
///         Ok(Self)
///     }
/// }
/// # fn main() {}
/// ```
///
/// Items are in the setup order of their features. An item is removed when its feature stops, and keeps its place when
/// that feature is reloaded. All items stay when the owner is reloaded. To contribute code, put a
/// [`Handler`](crate::Handler) in the item.
///
/// # Threads
/// The owner may read the slot from any thread. All else is for the main thread.
///
/// # Errors
/// Adding fails with [`NotFound`](crate::ErrorKind::NotFound) if no dependency has declared the slot, and with
/// [`Mismatch`](crate::ErrorKind::Mismatch) if `T` does not fit the owner's type. Reading fails for anyone but the owner.
pub struct ListSlot<T> {
    name: &'static str,
    item: PhantomData<fn(T) -> T>,
}

/// A change of a slot, as its watcher gets it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<T> {
    /// This item is now in the slot.
    Added(T),
    /// This item is no longer in the slot.
    Removed(T),
}

impl<T> ListSlot<T> {
    /// Names a slot, usually as a constant in a contract crate.
    pub const fn new(name: &'static str) -> Self {
        Self { name, item: PhantomData }
    }
}

impl<T: Serialize + DeserializeOwned> ListSlot<T> {
    /// Makes this feature the slot's owner.
    pub fn declare(&self, cx: &Cx) -> Result<(), Error> {
        cx.link().register(&Request::DeclareSlot(self.item()), None).map(drop)
    }

    /// Adds `item` to the slot of this feature or of one of its declared dependencies.
    pub fn add(&self, cx: &Cx, item: T) -> Result<Registration, Error> {
        cx.register(&Request::Contribute(self.item(), Raw(&encode(&item)?)), None)
    }

    /// What is in the slot now. Only the owner may call this.
    pub fn items(&self, caller: &impl Caller) -> Result<Vec<T>, Error> {
        caller.link().ask_for_all(&Request::ReadSlot(self.name))
    }

    /// Tells `watcher` of each item that is there, and then of each change. Only the owner may call this.
    ///
    /// It is called between events, and for what was added during boot, before any `run`.
    pub fn watch<F: Feature>(
        &self,
        cx: &Cx,
        mut watcher: impl FnMut(&mut F, &Cx, Change<T>) -> Result + 'static,
    ) -> Result<Registration, Error> {
        let callback = cx.callback(move |feature, cx, input, _| {
            let change = if input.take()? { Change::Added } else { Change::Removed };
            watcher(feature, cx, change(input.take()?)).map_err(Error::from_author)
        })?;
        cx.register(&Request::WatchSlot(self.item()), callback)
    }

    fn item(&self) -> Item {
        Item::unary::<T, ()>(self.name)
    }
}

impl<T> fmt::Debug for ListSlot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ListSlot").field(&self.name).finish()
    }
}

/// A slot of keys and values. A later value for a key hides an earlier one, until the later one is removed.
///
/// ```
/// # use plugyard_api::prelude::*;
/// pub const COLOURS: MapSlot<String, u32> = MapSlot::new("colours");
///
/// // In a dependent:
/// fn add_theme(cx: &Cx) -> Result {
///     COLOURS.insert(cx, "background".to_owned(), 0x1b1e24)?;
///     Ok(())
/// }
///
/// // In the owner:
/// fn colours(cx: &Cx) -> Result<Vec<(String, u32)>> {
///     Ok(COLOURS.entries(cx)?)
/// }
/// # fn main() {}
/// ```
///
/// Its threads and its errors are those of a [`ListSlot`].
#[derive(Debug)]
pub struct MapSlot<K, V>(ListSlot<(K, V)>);

impl<K, V> MapSlot<K, V> {
    /// Names a slot, usually as a constant in a contract crate.
    pub const fn new(name: &'static str) -> Self {
        Self(ListSlot::new(name))
    }
}

impl<K, V> MapSlot<K, V>
where
    K: Serialize + DeserializeOwned + Clone + Eq + Hash,
    V: Serialize + DeserializeOwned,
{
    /// Makes this feature the slot's owner.
    pub fn declare(&self, cx: &Cx) -> Result<(), Error> {
        self.0.declare(cx)
    }

    /// Like [`ListSlot::watch`], for every pair, hidden ones too.
    pub fn watch<F: Feature>(
        &self,
        cx: &Cx,
        watcher: impl FnMut(&mut F, &Cx, Change<(K, V)>) -> Result + 'static,
    ) -> Result<Registration, Error> {
        self.0.watch(cx, watcher)
    }

    /// Adds a pair to the slot of this feature or of one of its declared dependencies.
    pub fn insert(&self, cx: &Cx, key: K, value: V) -> Result<Registration, Error> {
        self.0.add(cx, (key, value))
    }

    /// Each key, in the order of its first appearance, with its last value. Only the owner may call this.
    pub fn entries(&self, caller: &impl Caller) -> Result<Vec<(K, V)>, Error> {
        let mut places = HashMap::new();
        let mut entries = Vec::new();
        for (key, value) in self.0.items(caller)? {
            let place = *places.entry(key.clone()).or_insert(entries.len());
            match entries.get_mut(place) {
                Some(entry) => *entry = (key, value),
                None => entries.push((key, value)),
            }
        }
        Ok(entries)
    }
}

/// A slot whose items are sorted by a key.
///
/// ```
/// # use plugyard_api::prelude::*;
/// /// Each tab has a position and a title.
/// pub const TABS: OrderedSlot<(u8, String), u8> = OrderedSlot::new("tabs", |tab| tab.0);
///
/// // In a dependent:
/// fn add_tab(cx: &Cx) -> Result {
///     TABS.add(cx, (9, "Help".to_owned()))?;
///     Ok(())
/// }
///
/// // In the owner:
/// fn titles(cx: &Cx) -> Result<Vec<String>> {
///     Ok(TABS.items(cx)?.into_iter().map(|(_, title)| title).collect())
/// }
/// # fn main() {}
/// ```
///
/// Its threads and its errors are those of a [`ListSlot`].
#[derive(Debug)]
pub struct OrderedSlot<T, K> {
    list: ListSlot<T>,
    key: fn(&T) -> K,
}

impl<T, K> OrderedSlot<T, K> {
    /// Names a slot and its order, usually as a constant in a contract crate.
    pub const fn new(name: &'static str, key: fn(&T) -> K) -> Self {
        Self { list: ListSlot::new(name), key }
    }
}

impl<T: Serialize + DeserializeOwned, K: Ord> OrderedSlot<T, K> {
    /// Makes this feature the slot's owner.
    pub fn declare(&self, cx: &Cx) -> Result<(), Error> {
        self.list.declare(cx)
    }

    /// Like [`ListSlot::watch`].
    pub fn watch<F: Feature>(
        &self,
        cx: &Cx,
        watcher: impl FnMut(&mut F, &Cx, Change<T>) -> Result + 'static,
    ) -> Result<Registration, Error> {
        self.list.watch(cx, watcher)
    }

    /// Adds `item` to the slot of this feature or of one of its declared dependencies.
    pub fn add(&self, cx: &Cx, item: T) -> Result<Registration, Error> {
        self.list.add(cx, item)
    }

    /// What is in the slot now, by key; equal keys keep the list's order. Only the owner may call this.
    pub fn items(&self, caller: &impl Caller) -> Result<Vec<T>, Error> {
        let mut items = self.list.items(caller)?;
        items.sort_by_key(self.key);
        Ok(items)
    }
}
