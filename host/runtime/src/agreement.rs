//! Decides whether a new row agrees with the rows that are there.

use std::rc::Rc;

use plugyard_common::{Error, error};
use plugyard_planner::Conflict;
use plugyard_protocol::messages::Signature;

use crate::instance::Instance;
use crate::item::{Key, Kind};
use crate::table::{Entry, Item, Role, Row};

/// Refuses the new row, or returns the rows that must give way to it.
pub(crate) fn admit(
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
        return Err(owner.in_conflict(Conflict::With(first.owner.id().to_owned()), error));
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
        return Err(owner.in_conflict(Conflict::With(first.owner.id().to_owned()), refusal));
    }
    for Row { owner: loser, .. } in item.all_rows().map(|row| &**row) {
        let fault = mismatch(&item.key, (loser, theirs), (owner, ours));
        loser.fault.replace(
            fault.map(|fault| loser.in_conflict(Conflict::With(owner.id().to_owned()), fault)),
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
