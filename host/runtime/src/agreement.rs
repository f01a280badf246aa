//! Decides whether a new row fits the rows that are there.

use std::rc::Rc;

use plugyard_common::{Error, error};
use plugyard_planner::Conflict;
use plugyard_protocol::compat::{Part, first_misfit};

use crate::instance::Instance;
use crate::item::{Key, Kind};
use crate::table::{Entry, Item, Role, Row};
use crate::version::Version;

/// One feature's part in an item, and its types for it.
#[derive(Clone, Copy)]
struct Side<'a> {
    owner: &'a Instance,
    part: Part,
    version: &'a Version,
}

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
    let Some((part, version)) =
        role.part_in(item.key.kind).zip(entry.version.as_deref()).filter(|_| item.is_mixed())
    else {
        return Ok(Vec::new());
    };
    // At boot a stale listener may come first. It is the one to go, not the source of the events.
    let is_source = |who: &Rc<Instance>, part| match part {
        Part::Sender => !item.rows(Role::Answers).iter().any(|row| Rc::ptr_eq(&row.owner, who)),
        other => matches!(other, Part::HookOwner | Part::SlotOwner),
    };
    let (we, mut losers) = (Side { owner, part, version }, Vec::new());
    for (row, their_part, version) in item.parts() {
        let they = Side { owner: &row.owner, part: their_part, version };
        let Some(refusal) = mismatch(&item.key, we, they) else { continue };
        let gives_way = row.owner.is_starting()
            && !Rc::ptr_eq(&row.owner, owner)
            && !is_source(&row.owner, their_part);
        if !(gives_way && is_source(owner, part)) {
            return Err(owner.in_conflict(Conflict::With(row.owner.id().to_owned()), refusal));
        }
        losers.push(they);
    }
    for &loser in &losers {
        let conflict = Conflict::With(owner.id().to_owned());
        let fault = mismatch(&item.key, loser, we);
        loser.owner.fault.replace(fault.map(|fault| loser.owner.in_conflict(conflict, fault)));
    }
    item.all_rows()
        .map(|row| &row.owner)
        .chain([owner])
        .for_each(|own| own.link.meet_other_types());
    let has_lost =
        |row: &&Rc<Row>| losers.iter().any(|loser| std::ptr::eq(loser.owner, &*row.owner));
    Ok(item.all_rows().filter(has_lost).cloned().collect())
}

/// An event that no feature here dispatches comes from an operator, a page or the embedder, in the
/// types of one of its listeners. So those must fit each other. `listener` is compared with those that
/// were there first.
pub(crate) fn check_without_sender(item: &Item, listener: &Row) -> Result<(), Error> {
    let is_concerned =
        item.key.kind == Kind::Event && item.rows(Role::Uses).is_empty() && item.is_mixed();
    let (Some(version), owner) =
        (listener.entry.version.as_deref().filter(|_| is_concerned), &*listener.owner)
    else {
        return Ok(());
    };
    let earlier = item.parts().filter(|(row, ..)| !row.owner.is_starting() || row.id < listener.id);
    for (row, _, theirs) in earlier {
        for part in [Part::Sender, Part::Listener] {
            let they = Side { owner: &row.owner, part: part.counterpart(), version: theirs };
            if let Some(refusal) = mismatch(&item.key, Side { owner, part, version }, they) {
                return Err(owner.in_conflict(Conflict::With(row.owner.id().to_owned()), refusal));
            }
        }
    }
    Ok(())
}

fn mismatch(key: &Key, we: Side<'_>, they: Side<'_>) -> Option<Error> {
    if std::ptr::eq(we.version, they.version) {
        return None;
    }
    let ids @ [our_id, their_id] = [we, they].map(|side| side.owner.id());
    let reach = |side: Side<'_>| if side.version.signature().remote { "remote" } else { "local" };
    let explanation = match [we, they].map(reach) {
        [here, there] if key.kind == Kind::Event && here != there => format!(
            "it is {here} in {our_id}, and {there} in {their_id}\n\
             help: build both against the same version of their contract"
        ),
        _ => first_misfit(we.part.compare(&we.version.types, they.part, &they.version.types))?
            .explain(ids),
    };
    let state =
        if they.owner.is_starting() || they.owner.is_embedder { "" } else { "the running " };
    let (ours, theirs) = (&we.owner.file, &they.owner.file);
    Some(error!(Mismatch, "{ours} and {state}{theirs} disagree about {key}\n{explanation}"))
}
