//! Lists what the features that are linked into a program offer to plugins.

use plugyard_planner::compat::{InterfaceMember, LinkedFeature};

use crate::instance::Instance;
use crate::item::Kind;
use crate::registry::Registry;
use crate::table::{Role, Row};

/// Those that run, by id.
pub(crate) fn linked_features(registry: &Registry) -> Vec<LinkedFeature> {
    let table = registry.table.borrow();
    let offer = |row: &Row| {
        let (id, role) = row.item?;
        let key = &table[id].key;
        let is_offer = matches!(
            (key.kind, role),
            (Kind::Event, _) | (Kind::Method, Role::Answers) | (_, Role::Declares)
        );
        let (part, version) =
            (role.part_in(key.kind).filter(|_| is_offer)?, row.entry.version.as_ref()?);
        Some(InterfaceMember {
            name: key.name.to_string(),
            part,
            signature: version.signature().clone(),
        })
    };
    let describe = |instance: &Instance| {
        let mut members = Vec::from_iter(table.rows_of(instance).filter_map(|row| offer(row)));
        members.sort_by(|a, b| (&a.name, a.part).cmp(&(&b.name, b.part)));
        members.dedup();
        LinkedFeature { manifest: instance.file.manifest.clone(), members }
    };
    let instances = registry.instances.borrow();
    instances
        .values()
        .filter(|own| own.file.is_linked() && !own.is_embedder)
        .map(|own| describe(own))
        .collect()
}
