//! The registration table: everything that any feature has registered, as rows with an owner.
//!
//! An *item* is a name: an event, a method, a slot. Its number never changes, which is why handles
//! survive reloads. A *row* ties one instance to an item, or to nothing for a timer or the like.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt::{self, Display};
use std::rc::Rc;

use plugyard_abi::{Buffer, Callback};
use plugyard_protocol::Shape;
use plugyard_protocol::messages::{Signature, Stage};

use super::instance::Instance;
use crate::load::Pin;
use crate::load::activity::Label;

pub(super) type ItemId = u32;
pub(super) type RowId = u64;

/// Shared, so that a delivery goes over the rows as they were when it began.
pub(super) type Rows = Rc<Vec<Rc<Row>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Event,
    Hook,
    Service,
    Method,
    Handler,
    Slot,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub(super) kind: Kind,
    /// The feature that it belongs to. Events and hooks belong to the whole host.
    pub(super) scope: Option<String>,
    pub(super) name: String,
}

impl Key {
    pub(super) fn new(kind: Kind, scope: Option<&str>, name: &str) -> Self {
        Self { kind, scope: scope.map(str::to_owned), name: name.to_owned() }
    }
}

impl Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} `{}`", self.kind, self.name)
    }
}

/// What a row does for its item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// Makes a service, slot or hook exist.
    Declares,
    /// Is called: a listener, a method, a handler, a watcher.
    Answers,
    /// Calls, or dispatches.
    Uses,
    /// Is a value in a slot.
    Fills,
}

pub(super) struct Item {
    pub(super) key: Key,
    /// The digest of its latest types, if they are marked remote.
    pub(super) remote: Option<u64>,
    /// Whether they are, and hold a `Handler` all the same. Then nothing is taken from elsewhere.
    pub(super) holds_handler: bool,
    /// By role, each in the order of `Row::place`.
    rows: [Rows; 4],
    /// For a method or a handler, the row that answers it. A call has no time to search.
    pub(super) callee: Option<Rc<Row>>,
}

impl Item {
    #[inline]
    pub(super) fn rows(&self, role: Role) -> &Rows {
        &self.rows[role as usize]
    }

    pub(super) fn all_rows(&self) -> impl Iterator<Item = &Rc<Row>> {
        self.rows.iter().flat_map(|rows| rows.iter())
    }

    /// The types on which all its rows agree.
    pub(super) fn signature(&self) -> Option<&Signature> {
        self.best_described().map(|(_, signature)| signature)
    }

    /// The row that knows most of those types.
    pub(super) fn best_described(&self) -> Option<(&Rc<Row>, &Signature)> {
        let typed = || self.all_rows().filter_map(|row| Some((row, row.entry.signature.as_ref()?)));
        // Where a shape is whole, no row has a refined one, and there may be thousands.
        let first = typed().next()?;
        let may_be_refined = !first.1.places(Shape::is_opaque).is_empty();
        let refined = may_be_refined.then(|| typed().find(|(_, own)| own.refined.is_some()));
        refined.flatten().or(Some(first))
    }
}

pub(super) struct Row {
    pub(super) id: RowId,
    pub(super) owner: Rc<Instance>,
    pub(super) item: Option<(ItemId, Role)>,
    pub(super) entry: Entry,
    /// Of its types, if they are marked remote.
    pub(super) digest: Option<u64>,
    pub(super) is_live: Cell<bool>,
}

/// What a row holds. Most rows need only one or two of these.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) signature: Option<Signature>,
    pub(super) function: Option<Function>,
    pub(super) stage: Option<Stage>,
    pub(super) value: Buffer,
    pub(super) priority: i32,
    /// Whether it is fine for nobody to declare the item.
    pub(super) is_optional: bool,
    /// What a slot's watcher has been told of: each value, with the rank of its contributor.
    pub(super) seen: RefCell<Vec<(u64, Buffer)>>,
}

/// Code of a plugin. The fields drop in order, so the library outlives its callback.
pub(super) struct Function {
    pub(super) callback: Callback,
    pub(super) label: &'static Label,
    pin: Option<Pin>,
}

impl Function {
    pub(super) fn new(owner: &Instance, action: &str, callback: Callback) -> Self {
        assert!(!owner.is_retired(), "a retired instance has no pin");
        Self { callback, label: owner.label(action), pin: owner.pin.borrow().clone() }
    }

    pub(super) fn is_in_library(&self) -> bool {
        self.pin.is_some()
    }
}

impl Row {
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
        Self((1 << 30) + (crate::random::number() as ItemId >> 1))
    }
}

#[derive(Default)]
pub(super) struct Table {
    handler_offset: HandlerOffset,
    items: Vec<Item>,
    by_key: HashMap<Key, ItemId>,
    by_scope: HashMap<String, Vec<ItemId>>,
    /// Slots whose watchers may have something to be told.
    changed_slots: Vec<ItemId>,
    last_row: RowId,
}

impl Table {
    pub(super) fn intern(&mut self, key: Key) -> ItemId {
        *self.by_key.entry(key).or_insert_with_key(|key| {
            let id = self.items.len() as ItemId;
            self.items.push(Item {
                key: key.clone(),
                remote: None,
                holds_handler: false,
                rows: <_>::default(),
                callee: None,
            });
            if let Some(scope) = &key.scope {
                self.by_scope.entry(scope.clone()).or_default().push(id);
            }
            id
        })
    }

    pub(super) fn find(&self, key: &Key) -> Option<ItemId> {
        self.by_key.get(key).copied()
    }

    /// For a number that came from a plugin.
    #[inline]
    pub(super) fn get(&self, id: ItemId) -> Option<&Item> {
        self.items.get(id as usize).or_else(|| {
            let item = self.items.get(id.wrapping_sub(self.handler_offset.0) as usize)?;
            (item.key.kind == Kind::Handler).then_some(item)
        })
    }

    /// The number by which plugins know a handler.
    pub(super) fn handler_number(&self, id: ItemId) -> ItemId {
        id + self.handler_offset.0
    }

    pub(super) fn items(&self) -> impl Iterator<Item = (ItemId, &Item)> {
        (0..).zip(&self.items)
    }

    pub(super) fn items_of(&self, scope: &str) -> impl Iterator<Item = &Item> {
        self.by_scope.get(scope).into_iter().flatten().map(|&id| &self[id])
    }

    /// Who declares the item of this key, if anybody does.
    pub(super) fn declaration(&self, key: &Key) -> Option<&Rc<Row>> {
        self[self.find(key)?].rows(Role::Declares).first()
    }

    pub(super) fn insert(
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
            digest: entry.signature.as_ref().and_then(super::remote::digest),
            entry,
            is_live: Cell::new(true),
        });
        owner.rows.borrow_mut().insert(row.id, row.clone());
        if let Some((item, role)) = item {
            if let Some(signature) = &row.entry.signature {
                let item = &mut self.items[item as usize];
                item.remote = row.digest;
                item.holds_handler =
                    signature.remote && !signature.places(Shape::is_handler).is_empty();
            }
            self.change_rows(item, role, |rows| {
                rows.insert(rows.partition_point(|other| other.place() < row.place()), row.clone());
            });
        }
        row
    }

    /// Takes the row out. The caller's reference keeps it alive until the table is free again.
    pub(super) fn remove(&mut self, row: &Rc<Row>) {
        row.is_live.set(false);
        row.owner.rows.borrow_mut().remove(&row.id);
        if let Some((item, role)) = row.item {
            self.change_rows(item, role, |rows| {
                if let Ok(index) = rows.binary_search_by_key(&row.place(), |other| other.place()) {
                    rows.remove(index);
                }
            });
        }
    }

    #[inline]
    pub(super) fn has_changed_slots(&self) -> bool {
        !self.changed_slots.is_empty()
    }

    pub(super) fn take_changed_slots(&mut self) -> Vec<ItemId> {
        std::mem::take(&mut self.changed_slots)
    }

    fn change_rows(&mut self, id: ItemId, role: Role, change: impl FnOnce(&mut Vec<Rc<Row>>)) {
        let item = &mut self.items[id as usize];
        if item.key.kind == Kind::Slot && !self.changed_slots.contains(&id) {
            self.changed_slots.push(id);
        }
        change(Rc::make_mut(&mut item.rows[role as usize]));
        if matches!(item.key.kind, Kind::Method | Kind::Handler) {
            item.callee = item.rows(Role::Answers).first().cloned();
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
