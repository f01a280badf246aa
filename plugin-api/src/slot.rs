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

/// A list that one feature declares and reads, and that it and its dependents add to.
///
/// Items come in the order in which their features were set up. They go when their feature stops,
/// keep their place when it is reloaded, and stay when the owner is reloaded. To contribute code,
/// put a [`Handler`](crate::Handler) in the item.
pub struct ListSlot<T> {
    name: &'static str,
    item: PhantomData<fn(T) -> T>,
}

/// What a slot's watcher is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<T> {
    /// This item is now in the slot.
    Added(T),
    /// This item no longer is.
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

    /// What is in the slot now. For its owner only.
    pub fn items(&self, caller: &impl Caller) -> Result<Vec<T>, Error> {
        caller.link().ask_for_all(&Request::ReadSlot(self.name))
    }

    /// Tells `watcher` of each item that is there, and then of each change. For its owner only.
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

/// A slot of keys and values, in which a later value for a key hides an earlier one for as long as
/// it is there. Otherwise it is like a [`ListSlot`].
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

    /// As [`ListSlot::watch`], for every pair, hidden ones too.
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

    /// Each key, in the order of its first appearance, with its last value. For its owner only.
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

/// A slot that is read in the order of a key. Otherwise it is like a [`ListSlot`].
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

    /// As [`ListSlot::watch`].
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

    /// What is in the slot now, by key; equal keys keep the list's order. For its owner only.
    pub fn items(&self, caller: &impl Caller) -> Result<Vec<T>, Error> {
        let mut items = self.list.items(caller)?;
        items.sort_by_key(self.key);
        Ok(items)
    }
}
