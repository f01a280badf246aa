//! Lets a row into the table only if it agrees with the rows that are there.

use std::rc::Rc;

use plugyard_api::Error;
use plugyard_protocol::messages::Signature;

use super::Runtime;
use super::hooks::is_phase;
use super::instance::{Instance, Objection};
use super::table::{Entry, Item, Key, Kind, Role, Row};
use crate::text::{error, list, suggest};

impl Runtime {
    /// Adds a row for the item `key`.
    pub(super) fn register(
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

    pub(super) fn remove(&self, row: &Rc<Row>) {
        self.table.borrow_mut().remove(row);
    }

    /// The id of the feature within reach of `asker` that declares this service or slot.
    pub(super) fn provider(
        &self,
        asker: &Instance,
        kind: Kind,
        name: &str,
        named: Option<&str>,
    ) -> Result<String, Error> {
        let table = self.table.borrow();
        let declares = |id: &&str| {
            named.is_none_or(|named| named == *id)
                && table.declaration(&Key::new(kind, Some(id), name)).is_some()
        };
        let instances = self.instances.borrow();
        let everyone = || instances.keys().map(String::as_str);
        let reachable: Vec<_> = match asker.is_embedder {
            true => everyone().filter(declares).collect(),
            false => asker.dependencies.iter().map(String::as_str).filter(declares).collect(),
        };
        let problem = match reachable[..] {
            [only] => {
                asker.consult(only);
                return Ok(only.to_owned());
            }
            [] if declares(&asker.id()) => return Ok(asker.id().to_owned()),
            [] => match everyone().find(declares) {
                Some(other) => format!(
                    "the {kind} `{name}` belongs to {other}, which is no dependency of {}\n\
                     help: add `requires({other} = \"^{}\")` to `#[plugin]`",
                    asker.id(),
                    instances[other].file.manifest.version,
                ),
                None if asker.is_embedder => format!("no running feature has the {kind} `{name}`"),
                None => {
                    let items = asker.dependencies.iter().flat_map(|id| table.items_of(id));
                    let names =
                        items.filter(|item| item.key.kind == kind).map(|item| &*item.key.name);
                    let help = suggest(name, names.filter(|other| *other != name));
                    format!("no dependency of {} has the {kind} `{name}`{help}", asker.id())
                }
            },
            _ => format!(
                "{} each have the {kind} `{name}`, so it is not clear which is meant",
                list(reachable)
            ),
        };
        // An optional dependency that arrives later may be what it was looking for.
        asker.minds_optional.set(true);
        Err(asker.object(Objection::Absence, error!(NotFound, "{problem}")))
    }

    /// What can only be checked once all who start together are set up.
    pub(super) fn check_relations(&self, instance: &Instance) -> Result<(), Error> {
        let table = self.table.borrow();
        for row in instance.rows.borrow().values().filter(|row| !row.entry.is_optional) {
            if let Some((id, Role::Answers)) = row.item
                && let Key { kind: Kind::Hook, name, .. } = &table[id].key
                && !is_phase(name)
                && table[id].rows(Role::Declares).is_empty()
            {
                let hooks =
                    table.items().map(|(_, item)| item).filter(|item| item.key.kind == Kind::Hook);
                let known = hooks.filter(|hook| !hook.rows(Role::Declares).is_empty());
                let help = match suggest(name, known.map(|hook| &*hook.key.name)) {
                    help if help.contains("did you mean") => help,
                    _ => "\nhelp: add its owner to the folder, or mark the handler `.optional()`"
                        .to_owned(),
                };
                let id = instance.id();
                let error =
                    error!(NotFound, "{id} handles the hook `{name}`, which nobody declares{help}");
                return Err(instance.object(Objection::Absence, error));
            }
        }
        let offered = table
            .items_of(instance.id())
            .filter(|item| matches!(item.key.kind, Kind::Service | Kind::Slot));
        for item in offered.filter(|item| item.rows(Role::Declares).is_empty()) {
            if let Some(user) = item.all_rows().next().map(|row| &row.owner) {
                let error =
                    error!(NotFound, "it no longer has {}, which {} uses", item.key, user.file);
                return Err(instance.object(Objection::From(user.id().to_owned()), error));
            }
        }
        Ok(())
    }

    /// Warns, once, of each event that a feature has a method for and does not listen to.
    pub(super) fn warn_of_unlisted_listeners(&self) {
        let table = self.table.borrow();
        for instance in self.instances.borrow().values() {
            let is_unheard = |method: &mut String| {
                table.items().any(|(_, item)| {
                    let listens = |row: &Rc<Row>| Rc::ptr_eq(&row.owner, instance);
                    item.key.kind == Kind::Event
                        && is_same_event(&item.key.name, method)
                        && item.all_rows().next().is_some()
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
}

/// A contract may have another name than its trait. Then an event is known by its usual prefix.
fn is_same_event(event: &str, method: &str) -> bool {
    let name = method.rsplit('.').next().unwrap_or(method);
    event == method || name.starts_with("on_") && event.rsplit('.').next() == Some(name)
}

/// Refuses the new row, or returns the rows that must give way to it.
fn admit(
    item: &Item,
    owner: &Rc<Instance>,
    role: Role,
    entry: &Entry,
) -> Result<Vec<Rc<Row>>, Error> {
    let is_single = role == Role::Declares
        || role == Role::Answers && matches!(item.key.kind, Kind::Method | Kind::Handler);
    if is_single && let Some(first) = item.rows(role).first() {
        let error = error!(
            Failed,
            "{} is declared twice, by {} and by {}", item.key, first.owner.file, owner.file
        );
        return Err(owner.object(Objection::From(first.owner.id().to_owned()), error));
    }
    let (Some((first, theirs)), Some(ours)) = (item.best_described(), &entry.signature) else {
        return Ok(Vec::new());
    };
    let Some(refusal) = mismatch(&item.key, (owner, ours), (&first.owner, theirs)) else {
        return Ok(Vec::new());
    };

    // At boot a stale listener may come first. It is the one to go, not the source of the events.
    let is_source = |who: &Rc<Instance>, role| match role {
        Role::Uses => {
            item.key.kind == Kind::Event
                && !item.rows(Role::Answers).iter().any(|row| Rc::ptr_eq(&row.owner, who))
        }
        other => other == Role::Declares,
    };
    let gives_way = |row: &Rc<Row>| {
        row.owner.is_starting()
            && !Rc::ptr_eq(&row.owner, owner)
            && row.item.is_some_and(|(_, role)| !is_source(&row.owner, role))
    };
    if !(is_source(owner, role) && item.all_rows().all(gives_way)) {
        return Err(owner.object(Objection::From(first.owner.id().to_owned()), refusal));
    }
    for Row { owner: loser, .. } in item.all_rows().map(|row| &**row) {
        let fault = mismatch(&item.key, (loser, theirs), (owner, ours));
        loser.fault.replace(
            fault.map(|fault| loser.object(Objection::From(owner.id().to_owned()), fault)),
        );
    }
    Ok(item.all_rows().cloned().collect())
}

fn mismatch(
    key: &Key,
    (we, ours): (&Instance, &Signature),
    (they, theirs): (&Instance, &Signature),
) -> Option<Error> {
    let (place, [here, there]) = if key.kind == Kind::Event && ours.remote != theirs.remote {
        let reach = |side: &Signature| if side.remote { "remote" } else { "local" }.to_owned();
        ("it".to_owned(), [ours, theirs].map(reach))
    } else if ours.parameters.len() == theirs.parameters.len() {
        let mut frozen = ours.frozen_shapes().zip(theirs.frozen_shapes());
        let mut refined = ours.shapes().zip(theirs.shapes());
        let (name, difference) = refined
            .find_map(|((name, a), (_, b))| Some((name, a.known_difference(b)?)))
            .or_else(|| frozen.find_map(|((name, a), (_, b))| Some((name, a.difference(b)?))))?;
        (format!("`{name}{}`", difference.path), difference.found)
    } else {
        (
            "the number of parameters".to_owned(),
            [ours, theirs].map(|side| side.parameters.len().to_string()),
        )
    };
    Some(error!(
        Mismatch,
        "{} and {}{} disagree about {key}\n{place} is {here} in {}, and {there} in {}\n\
         help: build both against the same version of their contract",
        we.file,
        if they.is_starting() || they.is_embedder { "" } else { "the running " },
        they.file,
        we.id(),
        they.id(),
    ))
}
