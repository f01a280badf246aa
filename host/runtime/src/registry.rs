//! The live instances, and what they have registered.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use plugyard_common::Error;
use plugyard_protocol::messages::Stage;

use crate::agreement::admit;
use crate::instance::Instance;
use crate::item::Key;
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

    pub(crate) fn all_instances(&self) -> Vec<Rc<Instance>> {
        self.instances.borrow().values().cloned().collect()
    }

    /// Adds a row for the item `key`, if it agrees with those that are there.
    pub(crate) fn register(
        &self,
        owner: &Rc<Instance>,
        key: Key,
        role: Role,
        entry: Entry,
    ) -> Result<Rc<Row>, Error> {
        let id = self.table.borrow_mut().intern(key);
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

    /// Removes an instance and its rows. That drops its callbacks, which are code of the plugin.
    pub(crate) fn retire(&self, instance: &Instance) {
        self.instances.borrow_mut().remove(instance.id());
        let rows: Vec<_> = self.table.borrow().rows_of(instance).rev().cloned().collect();
        rows.into_iter().for_each(|row| self.remove(&row));
    }
}
