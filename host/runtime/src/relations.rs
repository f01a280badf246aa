//! What can only be checked once all the features that start together are set up.

use std::rc::Rc;

use plugyard_common::text::suggest;
use plugyard_common::{Error, error};
use plugyard_planner::Conflict;

use crate::agreement::check_without_sender;
use crate::instance::Instance;
use crate::item::{Key, Kind};
use crate::phases::is_phase;
use crate::registry::Registry;
use crate::table::{Item, Role, Row};

/// Refuses an instance that handles a hook that nobody has, that lacks what others use of it, or
/// that does not fit the other listeners of an event that nobody sends.
pub(crate) fn check_relations(registry: &Registry, instance: &Instance) -> Result<(), Error> {
    let table = registry.table.borrow();
    for row in table.rows_of(instance).filter(|row| !row.entry.is_optional) {
        row.item.map_or(Ok(()), |(id, _)| check_without_sender(&table[id], row))?;
        if let Some((id, Role::Answers)) = row.item
            && let Key { kind: Kind::Hook, name, .. } = &table[id].key
            && !is_phase(name)
            && table[id].rows(Role::Declares).is_empty()
        {
            let hooks =
                table.items().map(|(_, item)| item).filter(|item| item.key.kind == Kind::Hook);
            let known = hooks.filter(|hook| !hook.rows(Role::Declares).is_empty());
            let help = match suggest(name, known.map(|hook| &*hook.key.name)) {
                help if help.nearest.is_some() => help.to_string(),
                _ => "\nhelp: add its owner to the folder, or mark the handler `.optional()`"
                    .to_owned(),
            };
            let id = instance.id();
            let error =
                error!(NotFound, "{id} handles the hook `{name}`, which nobody declares{help}");
            return Err(instance.in_conflict(Conflict::Missing, error));
        }
    }
    let offered = table
        .items_of(instance.id())
        .filter(|item| matches!(item.key.kind, Kind::Service | Kind::Slot));
    for item in offered.filter(|item| item.rows(Role::Declares).is_empty()) {
        if let Some(user) = item.all_rows().next().map(|row| &row.owner) {
            let error = error!(NotFound, "it no longer has {}, which {} uses", item.key, user.file);
            return Err(instance.in_conflict(Conflict::With(user.id().to_owned()), error));
        }
    }
    Ok(())
}

/// Warns, once, of each event that a feature has a method for and does not listen to.
pub(crate) fn warn_of_unlisted_listeners(registry: &Registry) {
    let table = registry.table.borrow();
    let is_in_use = |item: &&Item| item.key.kind == Kind::Event && item.all_rows().next().is_some();
    let events: Vec<_> = table.items().map(|(_, item)| item).filter(is_in_use).collect();
    for instance in registry.instances.borrow().values() {
        let is_unheard = |method: &mut String| {
            events.iter().any(|item| {
                let listens = |row: &Rc<Row>| Rc::ptr_eq(&row.owner, instance);
                is_same_event(&item.key.name, method)
                    && !item.rows(Role::Answers).iter().any(listens)
            })
        };
        for method in instance.unlisted.borrow_mut().extract_if(.., is_unheard) {
            let (id, contract) = (instance.id(), method.split('.').next().unwrap_or_default());
            log::warn!(
                target: "plugyard",
                "{id} implements `{method}`, which is never called\n\
                 help: add `listens({contract})` to its `#[plugin]`"
            );
        }
    }
}

/// A contract may have another name than its trait. Then an event is known by its usual prefix.
fn is_same_event(event: &str, method: &str) -> bool {
    let name = method.rsplit('.').next().unwrap_or(method);
    event == method || name.starts_with("on_") && event.rsplit('.').next() == Some(name)
}
