//! Random histories. After each step: no feature runs without its dependencies, no state is dropped
//! unannounced, a change that has failed has left the old features running, and the planner is at rest.

use std::collections::HashSet;
use std::thread;

use plugyard_common::error;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestError, TestRunner};

use super::disk::{BAD_VALUE, ConfigFile, Disk, INVALID_VALUE, Plugin, Trait, plugin};
use super::host::Host;
use super::world::{World, watching};
use crate::action::{Action, LaunchKind};
use crate::input::{Input, Request, StatePolicy};
use crate::state::DesiredState;

const IDS: [&str; 4] = ["a", "b", "c", "d"];

/// A file, by its feature and by which of that feature's two files it is.
type Place = (&'static str, bool);

#[derive(Clone, Debug)]
enum Event {
    Put(Plugin, bool),
    Break(Place),
    Remove(Place),
    /// The file is open for writing, until `FinishWriting`.
    BeginWriting(Place),
    FinishWriting,
    Set(&'static str, u8),
    ConfigBecomes(ConfigFile),
    PortIsTaken(bool),
    Kill(&'static str),
    RunFails(&'static str),
    Pass(u64),
    Reload(&'static str, StatePolicy),
    Enable(&'static str),
    Disable(&'static str),
    Select(Option<&'static str>),
}

/// Whether the host watches, what it finds at boot, and what happens then. The events of one step
/// reach the planner together, if they can.
type History = (bool, Vec<Plugin>, Vec<Vec<Event>>);

fn any_plugin() -> impl Strategy<Value = Plugin> {
    use super::disk::Trait::*;
    let traits = vec![
        Tag(1),
        Tag(2),
        Tag(3),
        FailsToLoad,
        HasCrashed,
        FailsSetup,
        PanicsInSetup,
        FailsLate,
        NeedsPort,
        NeedsPort,
        CannotSave,
        Tolerates,
        MindsOptional,
        MindsOptional,
        Contract(1),
        Contract(1),
        Contract(2),
        Contract(2),
        HandlesHook,
        Fixture,
    ];
    let requirement =
        (select(&["", "", "?"][..]), select(&IDS[..]), select(&["*", "*", "^1", "^2"][..]));
    let (requires, traits) =
        (prop::collection::vec(requirement, 0..3), prop::collection::vec(select(traits), 0..3));
    let versions = select(&["1.0.0", "1.0.0", "1.1.0", "2.0.0"][..]);
    (select(&IDS[..]), versions, requires, traits).prop_map(|(id, version, requires, traits)| {
        let (mut line, mut seen) = (format!("{id} {version}"), HashSet::from([id]));
        for (mark, other, range) in requires {
            // Most requirements lead one way, or most plugins would be in cycles.
            if (other < id || range == "*" && !mark.is_empty() || range == "^2")
                && seen.insert(other)
            {
                line += &format!(" {mark}{other}{range}");
            }
        }
        Plugin { line, traits }
    })
}

fn any_event() -> impl Strategy<Value = Event> {
    let (id, second) = (|| select(&IDS[..]), || prop::bool::weighted(0.25));
    let states = vec![
        ConfigFile::Whole,
        ConfigFile::Whole,
        ConfigFile::Malformed,
        ConfigFile::BeingWritten,
        ConfigFile::Gone,
    ];
    prop_oneof![
        12 => (any_plugin(), second()).prop_map(|(plugin, second)| Event::Put(plugin, second)),
        1 => (id(), second()).prop_map(Event::Break),
        2 => (id(), second()).prop_map(Event::Remove),
        1 => (id(), second()).prop_map(Event::BeginWriting),
        1 => Just(Event::FinishWriting),
        3 => (id(), select(vec![0, 1, 2, BAD_VALUE, INVALID_VALUE])).prop_map(|(id, value)| Event::Set(id, value)),
        1 => select(states).prop_map(Event::ConfigBecomes),
        1 => any::<bool>().prop_map(Event::PortIsTaken),
        2 => id().prop_map(Event::Kill),
        1 => id().prop_map(Event::RunFails),
        3 => select(vec![5, 20, 300, 1_500]).prop_map(Event::Pass),
        2 => (id(), select(vec![StatePolicy::Keep, StatePolicy::Drop])).prop_map(|(id, policy)| Event::Reload(id, policy)),
        1 => id().prop_map(Event::Enable),
        1 => id().prop_map(Event::Disable),
        1 => prop::option::of(id()).prop_map(Event::Select),
    ]
}

fn any_history() -> impl Strategy<Value = History> {
    let steps = prop::collection::vec(prop::collection::vec(any_event(), 1..3), 0..16);
    (prop::bool::weighted(0.8), prop::collection::vec(any_plugin(), 2..8), steps)
}

fn path((id, is_second): (&str, bool)) -> String {
    format!("{id}{}", if is_second { "-2" } else { "" })
}

fn play((watches, plugins, steps): History, fault: fn(&mut Action)) {
    let mut disk = Disk::default();
    plugins.into_iter().for_each(|plugin| disk.write(plugin.id(), Some(plugin.clone())));
    let mut world = World { fault, ..World::new(DesiredState { watches, ..watching() }, disk) };
    world.request(Request::Boot).unwrap();
    for events in steps {
        take_step(&mut world, events);
    }
    comes_to_rest(&mut world);
    recovers(&mut world);
}

fn take_step(world: &mut World, events: Vec<Event>) {
    let builds = |world: &World| {
        let running = world.host.running.iter();
        Vec::from_iter(running.map(|(id, own)| (id.clone(), own.launch.digest, own.value)))
    };
    let (before, paths) = (builds(world), world.disk.paths());
    // A file that went earlier may be given up for good at any time.
    let has_all_files = world
        .host
        .running
        .values()
        .all(|own| paths.iter().any(|path| own.launch.file.path == **path));
    let takes_nothing_away = events.iter().all(|event| {
        matches!(
            event,
            Event::Put(..)
                | Event::Break(_)
                | Event::BeginWriting(_)
                | Event::Set(..)
                | Event::Reload(..)
        )
    });
    let has_fixture = |plugin: &Plugin| plugin.has(Trait::Fixture);
    let may_be_unwanted = !world.planner.query().named().is_empty()
        || world.host.running.values().any(|own| has_fixture(&own.plugin))
        || events.iter().any(|event| matches!(event, Event::Put(plugin, _) if has_fixture(plugin)));
    (world.host.replaced, world.host.not_restored) = Default::default();
    events.into_iter().for_each(|event| happen(world, event));
    world.rescan();

    let Host { replaced, not_restored, .. } = &world.host;
    let has_swapped = before.iter().any(|(id, ..)| replaced.contains(id));
    if takes_nothing_away
        && has_all_files
        && !has_swapped
        && not_restored.is_empty()
        && !may_be_unwanted
    {
        let after = builds(world);
        assert!(
            before.iter().all(|old| after.contains(old)),
            "a failed change has not left the old plan running"
        );
    }
}

fn happen(world: &mut World, event: Event) {
    let runs = |id| world.host.running.contains_key(id);
    match event {
        Event::Put(plugin, is_second) => {
            world.disk.write(&path((plugin.id(), is_second)), Some(plugin.clone()));
        }
        Event::Break(place) => world.disk.write(&path(place), None),
        Event::Remove(place) => world.disk.remove(&path(place)),
        Event::BeginWriting(place) => _ = world.disk.being_written.insert(path(place)),
        Event::FinishWriting => world.disk.being_written.clear(),
        Event::Set(id, value) => _ = world.disk.values.insert(id.to_owned(), value),
        Event::ConfigBecomes(state) => world.disk.config = state,
        Event::PortIsTaken(is_taken) => world.host.is_port_taken = is_taken,
        Event::Kill(id) if runs(id) => _ = world.kill(id),
        Event::RunFails(id) if runs(id) => {
            _ = world.send(Input::RunFailed(id.to_owned(), error!(Failed, "no")))
        }
        Event::Kill(_) | Event::RunFails(_) => {}
        Event::Pass(millis) => _ = world.pass(millis),
        Event::Reload(id, policy) => {
            let known = world.host.replaced.len();
            let is_reloaded = world.reload(id, policy).is_ok();
            assert_eq!(
                is_reloaded,
                world.host.replaced[known..].iter().any(|own| own == id),
                "the reply is wrong"
            );
        }
        Event::Enable(id) => {
            let is_enabled = world.request(Request::Enable(id.to_owned())).is_ok();
            assert_eq!(is_enabled, world.host.running.contains_key(id), "the reply is wrong");
        }
        Event::Disable(id) => {
            let _ = world.request(Request::Disable(id.to_owned()));
            assert!(!world.host.running.contains_key(id), "a disabled feature runs");
        }
        Event::Select(id) => {
            let _ = world.request(Request::Select(
                Vec::from_iter(id.map(str::to_owned)),
                world.disk.settings(),
            ));
        }
    }
}

/// Once nothing happens any more, the running features are left alone. A retry may still start what a
/// failing feature requires, and stop that again.
fn comes_to_rest(world: &mut World) {
    let running = |world: &World| Vec::from_iter(world.host.running.keys().cloned());
    world.pass(20_000);
    // A host that does not watch may have been waiting for a file that is still being written.
    world.rescan();
    world.host.replaced.clear();
    let before = running(world);
    world.pass(40_000);
    world.rescan();
    let is_disturbed = before.iter().any(|id| world.host.replaced.contains(id));
    assert!(!is_disturbed && running(world) == before, "it does not come to rest");
}

/// Whatever has gone before, good files all run, and then the planner has nothing left to wait for.
fn recovers(world: &mut World) {
    world.disk.paths().iter().for_each(|path| world.disk.remove(path));
    (world.disk.being_written, world.disk.values, world.disk.config) = Default::default();
    for id in IDS {
        world.disk.write(id, Some(plugin(&format!("{id} 3.0.0"), &[])));
    }
    world.request(Request::Select(Vec::new(), world.disk.settings())).unwrap();
    world.pass(1_000);
    for id in IDS {
        world.request(Request::Enable(id.to_owned())).unwrap();
    }
    // An old build that cannot save its state makes way only if that is dropped.
    if world.host.running.values().any(|own| own.plugin.has(Trait::CannotSave)) {
        world.reload(&IDS.join(" "), StatePolicy::Drop).unwrap();
    }
    let versions = world.host.running.values().map(|own| own.launch.file.manifest.version.major);
    assert_eq!(
        (Vec::from_iter(versions), world.skipped(), world.next_wake()),
        (vec![3; 4], String::new(), None)
    );
}

fn run(
    seed: u64,
    cases: u32,
    max_shrink_iters: u32,
    fault: fn(&mut Action),
) -> Result<(), TestError<History>> {
    let config = ProptestConfig {
        cases,
        max_shrink_iters,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    TestRunner::new(config).run(&any_history(), |history| {
        play(history, fault);
        Ok(())
    })
}

#[test]
fn random_histories_keep_every_invariant() {
    let histories = if std::env::var_os("PLUGYARD_SOAK").is_some() { 1_000_000 } else { 4_000 };
    let halves = [1, 2].map(|seed| thread::spawn(move || run(seed, histories / 2, 10_000, |_| {})));
    halves
        .into_iter()
        .for_each(|half| half.join().unwrap().unwrap_or_else(|error| panic!("{error}")));
}

#[test]
fn the_checks_notice_a_planted_fault() {
    let forgets_dependents: fn(&mut Action) = |action| {
        if let Action::Stop(ids) = action {
            ids.truncate(1);
        }
    };
    let restores_without_state: fn(&mut Action) = |action| {
        if let Action::SetUp(launches) = action {
            launches
                .iter_mut()
                .filter(|own| own.kind == LaunchKind::Restore)
                .for_each(|own| own.state = None);
        }
    };
    let restores_nothing: fn(&mut Action) = |action| {
        if let Action::SetUp(launches) = action {
            launches.retain(|own| own.kind != LaunchKind::Restore);
        }
    };
    for (fault, complaint) in [
        (forgets_dependents, "without its dependency"),
        (restores_without_state, "lost its state"),
        (restores_nothing, "a failed change"),
    ] {
        let is_noticed = |seed| {
            run(seed, 200, 0, fault).is_err_and(|error| error.to_string().contains(complaint))
        };
        assert!((0..20).any(is_noticed), "nothing has said `{complaint}`");
    }
}
