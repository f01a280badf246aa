//! The live instances, and what they have registered.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use plugyard_common::{Error, error};
use plugyard_protocol::messages::{Signature, Stage};

use crate::agreement::admit;
use crate::call::InstanceId;
use crate::instance::Instance;
use crate::item::{ItemId, Key, Kind};
use crate::table::{Entry, Role, Row, Table};

#[derive(Default)]
pub(crate) struct Registry {
    pub(crate) table: RefCell<Table>,
    /// The one live instance of each feature.
    pub(crate) instances: RefCell<BTreeMap<String, Rc<Instance>>>,
    /// While features start or stop, no event is delivered unless that work asks for it.
    pub(crate) is_changing: Cell<bool>,
}

impl Registry {
    pub(crate) fn instance(&self, id: &str) -> Option<Rc<Instance>> {
        self.instances.borrow().get(id).cloned()
    }

    /// The instance, unless it has been retired.
    pub(crate) fn live(&self, id: InstanceId) -> Option<Rc<Instance>> {
        self.instance(id.feature).filter(|instance| instance.link.instance == id)
    }

    /// The slot or the hook of this key, if `asker` has declared it. The features that are linked into
    /// a program are its own, so what they declare is too.
    pub(crate) fn own(&self, asker: &Instance, key: &Key) -> Result<ItemId, Error> {
        let (table, id) = (self.table.borrow(), asker.id());
        let is_own = |owner: &Instance| {
            std::ptr::eq(owner, asker) || asker.is_embedder && owner.file.is_linked()
        };
        let declaration = table.declaration(key);
        declaration.filter(|row| is_own(&row.owner)).and_then(|row| Some(row.item?.0)).ok_or_else(|| match declaration {
            Some(row) => error!(NotFound, "{id} cannot use {key}, which belongs to {}", row.owner.id()),
            None if asker.is_embedder => error!(
                NotFound,
                "the program has not declared {key}\nhelp: call `declare` in `Builder::setup`, or in a linked feature"
            ),
            None => error!(NotFound, "{id} has not declared {key}\nhelp: its owner calls `declare` in setup"),
        })
    }

    /// The key of the slot that `asker` means as its own.
    pub(crate) fn own_slot(&self, asker: &Instance, name: &str) -> Key {
        let (table, instances) = (self.table.borrow(), self.instances.borrow());
        let key_of = |owner: &Instance| Key::new(Kind::Slot, Some(owner.id()), name);
        let linked =
            instances.values().take_while(|_| asker.is_embedder).filter(|own| own.file.is_linked());
        let mut keys = [asker].into_iter().chain(linked.map(|own| &**own)).map(key_of);
        keys.find(|key| table.declaration(key).is_some()).unwrap_or_else(|| key_of(asker))
    }

    pub(crate) fn own_hook(&self, asker: &Instance, name: &str) -> Result<ItemId, Error> {
        self.own(asker, &Key::new(Kind::Hook, None, name))
    }

    pub(crate) fn all_instances(&self) -> Vec<Rc<Instance>> {
        self.instances.borrow().values().cloned().collect()
    }

    /// Adds a row for the item `key`, if it fits those that are there.
    pub(crate) fn register(
        &self,
        owner: &Rc<Instance>,
        key: Key,
        role: Role,
        signature: Option<Signature>,
        mut entry: Entry,
    ) -> Result<Rc<Row>, Error> {
        let id = self.table.borrow_mut().intern(key);
        entry.version = signature.map(|signature| self.table.borrow_mut().version(id, signature));
        let overruled = admit(&self.table.borrow()[id], owner, role, &entry)?;
        overruled.iter().for_each(|row| self.remove(row));
        Ok(self.table.borrow_mut().insert(owner, Some((id, role)), entry))
    }

    pub(crate) fn remove(&self, row: &Rc<Row>) {
        self.table.borrow_mut().remove(row);
    }

    /// What `instance` has to be called with at this stage of its life, unless its process has ended.
    pub(crate) fn stage(&self, instance: &Instance, stage: Stage) -> Option<Rc<Row>> {
        let table = self.table.borrow();
        let row = table.rows_of(instance).find(|row| row.entry.stage == Some(stage));
        row.filter(|_| !instance.is_dead()).cloned()
    }

    /// Closes an instance's slots and outlets. It then has to use its port, which refuses a retired instance.
    pub(crate) fn close_ways_of(&self, instance: &Instance) {
        let table = self.table.borrow();
        table.rows_of(instance).filter_map(|row| row.entry.way.get()).for_each(|way| way.close());
    }

    /// Removes an instance and its rows. That drops its callbacks, which are code of the plugin.
    pub(crate) fn retire(&self, instance: &Instance) {
        self.instances.borrow_mut().remove(instance.id());
        let rows: Vec<_> = self.table.borrow().rows_of(instance).rev().cloned().collect();
        rows.into_iter().for_each(|row| self.remove(&row));
    }
}

#[cfg(test)]
mod tests {
    use plugyard_planner::Conflict;
    use plugyard_protocol::messages::Item;

    use super::*;
    use crate::instance::Phase;
    use crate::item::Kind;
    use crate::testing::{inbox, instance};

    fn typed<T: serde::de::DeserializeOwned + serde::Serialize>() -> Option<Signature> {
        Some(Item::unary::<T, ()>("").signature)
    }

    fn owners(registry: &Registry, key: &Key, role: Role) -> String {
        let table = registry.table.borrow();
        table[table.find(key).unwrap()].rows(role).iter().map(|row| row.owner.id()).collect()
    }

    #[test]
    fn rows_go_by_priority_then_rank_and_leave_with_their_instance() {
        let (registry, inbox, key) =
            (Registry::default(), inbox(), Key::new(Kind::Hook, None, "h"));
        let [a, b, c] = [("a", 3), ("b", 1), ("c", 2)].map(|(id, rank)| instance(id, rank, &inbox));
        for (owner, priority) in [(&a, 0), (&b, 0), (&c, 5), (&b, -1)] {
            registry
                .register(
                    owner,
                    key.clone(),
                    Role::Answers,
                    typed::<u8>(),
                    Entry { priority, ..Entry::default() },
                )
                .unwrap();
        }
        assert_eq!(owners(&registry, &key, Role::Answers), "cbab");
        registry.retire(&b);
        assert_eq!(
            (owners(&registry, &key, Role::Answers), Rc::strong_count(&b)),
            ("ca".to_owned(), 1)
        );
    }

    #[test]
    fn a_row_of_other_types_is_refused_with_whom_it_conflicts() {
        let (registry, inbox, key) =
            (Registry::default(), inbox(), Key::new(Kind::Event, None, "e"));
        let [a, b] = ["a", "b"].map(|id| instance(id, 0, &inbox));
        registry.register(&a, key.clone(), Role::Answers, typed::<u8>(), Entry::default()).unwrap();
        a.phase.set(Phase::Running);
        let refusal = registry
            .register(&b, key.clone(), Role::Uses, typed::<String>(), Entry::default())
            .err();
        assert_eq!(refusal.unwrap().kind(), plugyard_common::ErrorKind::Mismatch);
        assert_eq!(b.conflict.take(), Some(Conflict::With("a".to_owned())));

        // The source of the events wins over a listener that is still starting.
        a.phase.set(Phase::Starting);
        registry
            .register(&b, key.clone(), Role::Uses, typed::<String>(), Entry::default())
            .unwrap();
        assert!(a.fault.take().is_some() && owners(&registry, &key, Role::Answers).is_empty());
    }

    #[test]
    fn a_method_keeps_its_number_from_one_instance_to_the_next() {
        let (registry, inbox, key) =
            (Registry::default(), inbox(), Key::new(Kind::Method, Some("a"), "m"));
        let provide = |owner| {
            registry.register(owner, key.clone(), Role::Answers, typed::<u8>(), Entry::default())
        };
        let [old, new] = [0, 1].map(|_| instance("a", 0, &inbox));
        let item = provide(&old).unwrap().receipt().item;
        assert!(provide(&new).is_err());
        registry.retire(&old);
        assert!(registry.table.borrow()[item].callee.is_none());
        assert_eq!(provide(&new).unwrap().receipt().item, item);
    }
}
