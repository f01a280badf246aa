//! The registration table: everything that any feature has registered, as rows with an owner.
//!
//! An *item* is a name: an event, a method, a slot. A *row* ties one instance to an item, or
//! to nothing for a timer or the like.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::rc::{Rc, Weak};

use plugyard_abi::Callback;
use plugyard_abi::lane::{Abilities, Callee, FlatCallback};
use plugyard_loader::LibraryGuard;
use plugyard_loader::activity::Label;
use plugyard_protocol::WordTypes;
use plugyard_protocol::compat::Part;
use plugyard_protocol::messages::{Receipt, Signature, Stage};

use crate::instance::Instance;
use crate::item::{Digest, ItemId, Key, Kind};
use crate::lane::Way;
use crate::version::Version;

pub(crate) type RowId = u64;

/// Shared, so that a delivery goes over the rows as they were when it began.
pub(crate) type Rows = Rc<Vec<Rc<Row>>>;

/// What a row does for its item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Makes a service, slot or hook exist.
    Declares,
    /// Is called: a listener, a method, a handler, a watcher.
    Answers,
    /// Calls, or dispatches.
    Uses,
    /// Is a value in a slot.
    Fills,
}

impl Role {
    /// `None` for a row that has no types.
    pub(crate) fn part_in(self, kind: Kind) -> Option<Part> {
        Some(match (kind, self) {
            (Kind::Event, Self::Uses) => Part::Sender,
            (Kind::Event, _) => Part::Listener,
            (Kind::Method | Kind::Handler, Self::Uses) => Part::Client,
            (Kind::Method | Kind::Handler, _) => Part::Provider,
            (Kind::Slot, Self::Fills) => Part::Contributor,
            (Kind::Slot, _) => Part::SlotOwner,
            (Kind::Hook, Self::Declares) => Part::HookOwner,
            (Kind::Hook, _) => Part::HookHandler,
            (Kind::Service, _) => return None,
        })
    }
}

pub(crate) struct Item {
    pub(crate) key: Key,
    /// The digest of its latest types, if they are marked remote.
    pub(crate) remote: Option<Digest>,
    versions: Vec<Weak<Version>>,
    /// What `listens_to_words` has last found true, until its rows change.
    heard_words: Cell<Option<WordTypes>>,
    /// By role, each in the order of `Row::place`.
    rows: [Rows; 4],
    /// For a method or a handler, the row that answers it at once. A call has no time to search.
    pub(crate) callee: Option<Rc<Row>>,
}

impl Item {
    #[inline]
    pub(crate) fn rows(&self, role: Role) -> &Rows {
        &self.rows[role as usize]
    }

    /// For a method or a handler, the row that answers it, async or not.
    pub(crate) fn answerer(&self) -> Option<&Rc<Row>> {
        self.rows(Role::Answers)
            .first()
            .filter(|_| matches!(self.key.kind, Kind::Method | Kind::Handler))
    }

    pub(crate) fn all_rows(&self) -> impl Iterator<Item = &Rc<Row>> {
        self.rows.iter().flat_map(|rows| rows.iter())
    }

    /// Leads the slot of `client` to the row that answers at once, if there is one.
    pub(crate) fn connect(&self, client: &Row) {
        let Some(way) = client.entry.way.get() else { return };
        let callee =
            self.callee.as_ref().filter(|_| client.is_live.get() && !client.owner.is_retired());
        let Some((row, label)) = callee.and_then(|row| Some((row, row.label()?))) else {
            return way.close();
        };
        let abilities =
            client.entry.version.as_ref().zip(row.entry.version.as_ref()).map(|(ours, theirs)| {
                Abilities {
                    takes_words: ours.words.is_some() && ours.words == theirs.words,
                    takes_loans: ours.signature().can_lend_to(theirs.signature())
                        && row.takes_loans(),
                }
            });
        way.lead_to(row.clone(), label, abilities.unwrap_or_default());
    }

    /// Whether every listener can be called with words of these types.
    #[inline]
    pub(crate) fn listens_to_words(&self, types: WordTypes) -> bool {
        let takes = |row: &Rc<Row>| {
            row.entry.flat.get().is_some()
                && row.entry.version.as_ref().is_some_and(|own| own.words == Some(types))
        };
        if self.heard_words.get() != Some(types) && self.rows(Role::Answers).iter().all(takes) {
            self.heard_words.set(Some(types));
        }
        self.heard_words.get() == Some(types)
    }

    /// Each row that has types, with its part.
    pub(crate) fn parts(&self) -> impl Iterator<Item = (&Rc<Row>, Part, &Rc<Version>)> {
        self.all_rows().filter_map(|row| {
            Some((row, row.item?.1.part_in(self.key.kind)?, row.entry.version.as_ref()?))
        })
    }

    fn versions(&self) -> impl Iterator<Item = Rc<Version>> {
        self.versions.iter().filter_map(Weak::upgrade)
    }

    /// Whether its rows may have different types.
    pub(crate) fn is_mixed(&self) -> bool {
        self.versions().nth(1).is_some()
    }

    pub(crate) fn holds_handler(&self) -> bool {
        self.versions().any(|version| version.holds_handler)
    }

    /// The types for somebody who has no contract crate. They are those of the provider of a method.
    /// For an event they are those of a sender, which every listener can read, and the fullest of them.
    pub(crate) fn signature(&self) -> Option<&Signature> {
        let rank = |(_, part, version): &(_, _, &Rc<Version>)| {
            (matches!(part, Part::Provider | Part::Sender), version.types.size())
        };
        let best =
            if self.is_mixed() { self.parts().max_by_key(rank) } else { self.parts().next() };
        best.map(|(_, _, version)| version.signature())
    }
}

pub(crate) struct Row {
    pub(crate) id: RowId,
    pub(crate) owner: Rc<Instance>,
    pub(crate) item: Option<(ItemId, Role)>,
    pub(crate) entry: Entry,
    pub(crate) is_live: Cell<bool>,
}

/// What a row holds. Most rows need only one or two of these, and there is a row for each future, so
/// the large ones are boxed.
#[derive(Default)]
pub(crate) struct Entry {
    pub(crate) version: Option<Rc<Version>>,
    /// The same function for words. It drops first, since the function keeps its library.
    pub(crate) flat: OnceCell<(FlatCallback, &'static Label)>,
    pub(crate) function: Option<Function>,
    pub(crate) stage: Option<Stage>,
    pub(crate) value: Box<[u8]>,
    /// Once its owner has asked for it.
    pub(crate) way: OnceCell<Box<Way>>,
    pub(crate) priority: i32,
    /// Whether it is fine for nobody to declare the item.
    pub(crate) is_optional: bool,
    /// What a slot's watcher has been told of: each value, with the rank of its contributor.
    pub(crate) seen: RefCell<Vec<(u64, Box<[u8]>)>>,
}

/// Code of a plugin. The fields drop in order, so the library outlives its callback.
pub(crate) struct Function {
    pub(crate) callback: Callback,
    pub(crate) label: &'static Label,
    guard: Option<LibraryGuard>,
}

impl Function {
    pub(crate) fn new(owner: &Instance, action: &str, callback: Callback) -> Self {
        Self::with_label(owner, owner.label(action), callback)
    }

    pub(crate) fn with_label(owner: &Instance, label: &'static Label, callback: Callback) -> Self {
        assert!(!owner.is_retired(), "a retired instance has no guard");
        Self { callback, label, guard: owner.guard.borrow().clone() }
    }
}

impl Callee for Row {
    fn callback(&self) -> Option<&Callback> {
        Some(&self.entry.function.as_ref()?.callback)
    }

    fn flat_callback(&self) -> Option<&FlatCallback> {
        Some(&self.entry.flat.get()?.0)
    }
}

impl Row {
    pub(crate) fn is_in_library(&self) -> bool {
        self.entry.function.as_ref().is_some_and(|function| function.guard.is_some())
    }

    /// Whether its function runs in this process, and returns before the call does.
    pub(crate) fn takes_loans(&self) -> bool {
        self.owner.process().is_none() && !self.is_async()
    }

    pub(crate) fn is_async(&self) -> bool {
        self.entry.version.as_ref().is_some_and(|version| version.signature().is_async)
    }

    pub(crate) fn label(&self) -> Option<&'static Label> {
        self.entry.function.as_ref().map(|function| function.label)
    }

    pub(crate) fn receipt(&self) -> Receipt {
        Receipt { row: self.id, item: self.item.map_or(ItemId::MAX, |(item, _)| item) }
    }

    /// Higher priority first, then setup order, then the order of registration.
    fn place(&self) -> (i64, u64, RowId) {
        (-i64::from(self.entry.priority), self.owner.rank, self.id)
    }
}

/// What is added to a handler's number before a plugin gets it. A `Handler` is plain data, so it can
/// be carried to another environment, where it must not be the number of some other function.
struct HandlerOffset(ItemId);

impl Default for HandlerOffset {
    fn default() -> Self {
        Self((1 << 30) + (plugyard_common::random::number() as ItemId >> 1))
    }
}

#[derive(Default)]
pub(crate) struct Table {
    handler_offset: HandlerOffset,
    items: Vec<Item>,
    by_key: HashMap<Key, ItemId>,
    by_scope: HashMap<String, Vec<ItemId>>,
    /// By the address of the instance, which its rows keep alive.
    by_owner: HashMap<*const Instance, BTreeMap<RowId, Rc<Row>>>,
    /// Slots whose watchers may have something to be told.
    changed_slots: Vec<ItemId>,
    /// Whether the other environments have yet to hear of some types that are marked remote.
    pub(crate) has_unannounced: Cell<bool>,
    last_row: RowId,
}

impl Table {
    pub(crate) fn intern(&mut self, key: Key) -> ItemId {
        *self.by_key.entry(key).or_insert_with_key(|key| {
            let id = self.items.len() as ItemId;
            self.items.push(Item {
                key: key.clone(),
                remote: None,
                versions: Vec::new(),
                heard_words: Cell::default(),
                rows: <_>::default(),
                callee: None,
            });
            if let Some(scope) = &key.scope {
                self.by_scope.entry(scope.clone()).or_default().push(id);
            }
            id
        })
    }

    /// The version of the item that has this signature.
    pub(crate) fn version(&mut self, id: ItemId, signature: Signature) -> Rc<Version> {
        let item = &mut self.items[id as usize];
        item.versions.retain(|version| version.strong_count() > 0);
        let known = item.versions().find(|version| *version.signature() == signature);
        known.unwrap_or_else(|| {
            let version = Rc::new(Version::new(signature));
            item.versions.push(Rc::downgrade(&version));
            version
        })
    }

    pub(crate) fn find(&self, key: &Key) -> Option<ItemId> {
        self.by_key.get(key).copied()
    }

    /// For a number that came from a plugin.
    #[inline]
    pub(crate) fn get(&self, id: ItemId) -> Option<&Item> {
        self.items.get(id as usize).or_else(|| {
            let item = self.items.get(id.wrapping_sub(self.handler_offset.0) as usize)?;
            (item.key.kind == Kind::Handler).then_some(item)
        })
    }

    /// The number by which plugins know a handler.
    pub(crate) fn handler_number(&self, id: ItemId) -> ItemId {
        id + self.handler_offset.0
    }

    pub(crate) fn items(&self) -> impl Iterator<Item = (ItemId, &Item)> {
        (0..).zip(&self.items)
    }

    pub(crate) fn items_of(&self, scope: &str) -> impl Iterator<Item = &Item> {
        self.by_scope.get(scope).into_iter().flatten().map(|&id| &self[id])
    }

    /// In the order of registration.
    pub(crate) fn rows_of(&self, owner: &Instance) -> impl DoubleEndedIterator<Item = &Rc<Row>> {
        self.by_owner.get(&std::ptr::from_ref(owner)).into_iter().flat_map(BTreeMap::values)
    }

    /// For a number that came from a plugin.
    pub(crate) fn row_of(&self, owner: &Instance, id: RowId) -> Option<&Rc<Row>> {
        self.by_owner.get(&std::ptr::from_ref(owner))?.get(&id)
    }

    /// Who declares the item of this key, if anybody does.
    pub(crate) fn declaration(&self, key: &Key) -> Option<&Rc<Row>> {
        self[self.find(key)?].rows(Role::Declares).first()
    }

    pub(crate) fn insert(
        &mut self,
        owner: &Rc<Instance>,
        item: Option<(ItemId, Role)>,
        entry: Entry,
    ) -> Rc<Row> {
        self.last_row += 1;
        let row = Rc::new(Row {
            id: self.last_row,
            owner: owner.clone(),
            item,
            entry,
            is_live: Cell::new(true),
        });
        self.by_owner.entry(Rc::as_ptr(owner)).or_default().insert(row.id, row.clone());
        if let Some((item, role)) = item {
            if let Some(version) = &row.entry.version {
                self.items[item as usize].remote = version.digest;
                self.has_unannounced.update(|has| has || version.digest.is_some());
            }
            self.change_rows(item, role, |rows| {
                rows.insert(rows.partition_point(|other| other.place() < row.place()), row.clone());
            });
        }
        row
    }

    /// Takes the row out. The caller's reference keeps it alive until the table is free again.
    pub(crate) fn remove(&mut self, row: &Rc<Row>) {
        row.is_live.set(false);
        row.item.inspect(|&(item, _)| self[item].connect(row));
        let owner = Rc::as_ptr(&row.owner);
        if self
            .by_owner
            .get_mut(&owner)
            .is_some_and(|rows| rows.remove(&row.id).is_some() && rows.is_empty())
        {
            self.by_owner.remove(&owner);
        }
        if let Some((item, role)) = row.item {
            self.change_rows(item, role, |rows| {
                if let Ok(index) = rows.binary_search_by_key(&row.place(), |other| other.place()) {
                    rows.remove(index);
                }
            });
        }
    }

    #[inline]
    pub(crate) fn has_changed_slots(&self) -> bool {
        !self.changed_slots.is_empty()
    }

    pub(crate) fn take_changed_slots(&mut self) -> Vec<ItemId> {
        std::mem::take(&mut self.changed_slots)
    }

    fn change_rows(&mut self, id: ItemId, role: Role, change: impl FnOnce(&mut Vec<Rc<Row>>)) {
        let item = &mut self.items[id as usize];
        item.heard_words.take();
        if item.key.kind == Kind::Slot && !self.changed_slots.contains(&id) {
            self.changed_slots.push(id);
        }
        change(Rc::make_mut(&mut item.rows[role as usize]));
        if matches!(item.key.kind, Kind::Method | Kind::Handler) {
            item.callee = item.rows(Role::Answers).first().filter(|row| !row.is_async()).cloned();
            item.rows(Role::Uses)
                .iter()
                .filter(|_| role == Role::Answers)
                .for_each(|client| item.connect(client));
        }
    }
}

impl std::ops::Index<ItemId> for Table {
    type Output = Item;

    #[inline]
    fn index(&self, id: ItemId) -> &Item {
        &self.items[id as usize]
    }
}
