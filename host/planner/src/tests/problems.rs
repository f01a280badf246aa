//! The kinds and the facts of problems, which programs rely on.

use insta::assert_snapshot;
use plugyard_common::status::Skipped;
use serde_json::json;

use super::disk::Trait::*;
use super::disk::plugin;
use super::world::World;

#[test]
fn each_reason_for_a_skip_has_its_kind_and_its_facts() {
    let mut world = World::booted(&[
        plugin("a 1.0.0", &[Contract(1)]),
        plugin("b 1.0.0 nobody^1", &[]),
        plugin("c 1.0.0 a^2", &[]),
        plugin("d 1.0.0 b*", &[]),
        plugin("e 1.0.0 f*", &[]),
        plugin("f 1.0.0 e*", &[Fixture]),
        plugin("g 1.0.0 a*", &[Service]),
        plugin("h 1.0.0", &[PanicsInSetup]),
        plugin("i 1.0.0", &[Contract(2)]),
        plugin("j 1.0.0", &[]),
        plugin("k 1.0.0 a^1", &[]),
    ]);
    world.kill("j");
    let each = world
        .report
        .skipped
        .iter()
        .map(|own| format!("{} {} {}", own.file, own.kind, json!(own.facts)));
    assert_snapshot!(Vec::from_iter(each).join("\n"), @r#"
    b missing_dependency {"dependency":"nobody","found":[],"requirement":"^1"}
    c no_matching_version {"dependency":"a","found":["1.0.0"],"requirement":"^2"}
    d dependency_skipped {"cause":{"facts":{"dependency":"nobody","found":[],"requirement":"^1"},"feature":"b","kind":"missing_dependency"},"dependency":"b","found":["1.0.0"],"requirement":"*"}
    e dependency_cycle {"features":["e","f"]}
    g service_requires_feature {"dependency":"a","found":["1.0.0"],"requirement":"*"}
    h start_failed {"cause":{"facts":{},"kind":"panicked","message":"h gives up"}}
    i conflict {"cause":{"facts":{},"kind":"mismatch","message":"i disagrees"},"with":"a"}
    j restarting {"delay":0.01,"exit":{"signal":"SIGKILL"}}
    "#);
}

#[test]
fn a_version_conflict_lists_who_asks_for_what() {
    let mut world = World::booted(&[plugin("a 1.0.0", &[]), plugin("b 1.0.0 a^1", &[])]);
    world.disk.write("a-2", Some(plugin("a 2.0.0", &[])));
    world.put(&[plugin("c 1.0.0 a^2", &[])]);
    let problem = world.report.features.iter().find_map(|own| own.problem.as_ref());
    assert_snapshot!(json!(world.report.skipped[0].facts), @r#"{"requirements":[{"dependency":"a","feature":"c","requirement":"^2"},{"dependency":"a","feature":"b","requirement":"^1"}]}"#);
    assert_eq!((&*world.report.skipped[0].kind, problem), ("version_conflict", None));
}

#[test]
fn a_pre_release_and_a_typo_are_explained() {
    let world = World::booted(&[
        plugin("a 1.0.0 links^1", &[]),
        plugin("b 1.0.0 lnks*", &[]),
        plugin("links 1.0.0-rc.1", &[]),
    ]);
    assert_snapshot!(Vec::from_iter(world.report.skipped.iter().map(Skipped::to_string)).join("\n"), @r#"
    skipped a 1.0.0 (a)
    it requires links ^1, and the folder has links 1.0.0-rc.1 (links)
    help: 1.0.0-rc.1 is a pre-release, which only matches a requirement that names one, such as `links = "^1.0.0-rc.1"`
    skipped b 1.0.0 (b)
    it requires lnks *, and the folder has no lnks
    help: did you mean `links`?
    "#);
}
