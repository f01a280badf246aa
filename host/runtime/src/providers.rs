//! Finds the feature that has a service or a slot, here or in another environment.

use plugyard_common::text::{list, suggest};
use plugyard_common::{Error, error};
use plugyard_planner::Conflict;
use plugyard_planner::resolve::Location;
use plugyard_protocol::environment_of;

use crate::instance::Instance;
use crate::item::{Key, Kind};
use crate::registry::Registry;

/// The id of the feature within reach of `asker` that declares this service or slot.
pub(crate) fn provider(
    registry: &Registry,
    asker: &Instance,
    kind: Kind,
    name: &str,
    named: Option<&str>,
) -> Result<String, Error> {
    let table = registry.table.borrow();
    let declares = |id: &&str| {
        named.is_none_or(|named| named == *id)
            && table.declaration(&Key::new(kind, Some(id), name)).is_some()
    };
    let instances = registry.instances.borrow();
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
            Some(other) if instances[other].is_embedder => format!(
                "the {kind} `{name}` belongs to the program, which has no id that {} could require\n\
                 help: give it one with `Builder::program`",
                asker.id()
            ),
            Some(other) => format!(
                "the {kind} `{name}` belongs to {other}, which is not a dependency of {}\n\
                 help: add `requires({other} = \"^{}\")` to `#[plugin]`",
                asker.id(),
                instances[other].file.manifest.version,
            ),
            None if asker.is_embedder => format!("no running feature has the {kind} `{name}`"),
            None => {
                let items = asker.dependencies.iter().flat_map(|id| table.items_of(id));
                let names = items.filter(|item| item.key.kind == kind).map(|item| &*item.key.name);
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
    Err(asker.in_conflict(Conflict::Missing, error!(NotFound, "{problem}")))
}

/// The feature within reach of `asker` that has `service` in another environment, and where.
pub(crate) fn provider_elsewhere(
    here: &Location,
    asker: &Instance,
    service: &str,
    id: Option<&str>,
    address: Option<&str>,
) -> Option<Result<(String, String), Error>> {
    let mut places = Vec::new();
    for file in asker
        .neighbours
        .iter()
        .chain([&asker.file])
        .filter(|file| id.is_none_or(|id| id == file.manifest.id))
    {
        let is_meant = |name: &&str| {
            address.map_or(*name != here.name(), |address| environment_of(address) == *name)
        };
        let environments = file.manifest.environment_names().filter(is_meant);
        let provides = file.manifest.contracts.provides.iter().any(|name| name == service);
        places.extend(
            environments.map(|name| {
                (provides, file.manifest.id.clone(), address.unwrap_or(name).to_owned())
            }),
        );
    }
    // Where the asker has named a place, it is for the call to say what is missing there.
    if address.is_none() && id.is_none() || places.iter().any(|(provides, ..)| *provides) {
        places.retain(|(provides, ..)| *provides);
    }
    match (&places[..], address) {
        ([], None) => None,
        ([(_, provider, address)], _) => Some(Ok((provider.clone(), address.clone()))),
        ([], Some(address)) => {
            let error = error!(
                NotFound,
                "neither {} nor any of its dependencies lives in `{address}`",
                asker.id()
            );
            Some(Err(asker.in_conflict(Conflict::Missing, error)))
        }
        _ => Some(Err(error!(
            NotFound,
            "the service `{service}` could be that of {}\nhelp: name the environment with `service_in`",
            list(places.iter().map(|(_, provider, address)| format!("{provider} in `{address}`")))
        ))),
    }
}
