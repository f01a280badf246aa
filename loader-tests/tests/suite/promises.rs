//! What a release has written, which every later one must read and write alike. See `samples`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use plugyard_protocol::messages::*;
use plugyard_protocol::{Raw, Shape, decode, encode};
use serde::{Deserialize, Serialize};

use crate::support::*;

pub(crate) fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("samples").join(name)
}

/// Asserts that `today` has all that is `promised`.
#[track_caller]
fn assert_keeps(promised: &Value, today: &Value, path: &str) {
    match (promised, today) {
        (Value::Object(promised), Value::Object(today)) => {
            for (key, value) in promised {
                let own = today.get(key).unwrap_or_else(|| panic!("{path}.{key} is gone"));
                assert_keeps(value, own, &format!("{path}.{key}"));
            }
        }
        (Value::Array(promised), Value::Array(today)) => {
            assert!(promised.len() <= today.len(), "{path} is {today:?}");
            promised.iter().zip(today).for_each(|(value, own)| assert_keeps(value, own, path));
        }
        _ => assert!(promised == "*" || promised == today, "{path} is {today}, not {promised}"),
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Choice {
    Plain,
    Single(Option<Option<()>>),
    Pair(bool, char),
    Named { next: Box<Choice> },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Everything {
    unsigned: (u8, u16, u32, u64, u128),
    signed: (i8, i16, i32, i64, i128),
    floats: (f32, f64),
    bytes: Vec<u8>,
    choices: BTreeMap<String, Choice>,
}

fn everything() -> Everything {
    let named = Choice::Named { next: Choice::Pair(true, 'é').into() };
    let choices = [Choice::Plain, Choice::Single(Some(None)), Choice::Pair(false, 'x'), named];
    Everything {
        unsigned: (1, 2, 3, 4, 5),
        signed: (-1, -2, -3, -4, -5),
        floats: (0.5, -0.25),
        bytes: vec![0, 255],
        choices: ["a", "b", "c", "d"].map(String::from).into_iter().zip(choices).collect(),
    }
}

#[test]
fn values_and_the_messages_of_the_boundary_are_encoded_as_ever() {
    fn lines<T: Serialize>(values: impl IntoIterator<Item = T>) -> Vec<String> {
        values.into_iter().map(|value| encode(&value).unwrap().escape_ascii().to_string()).collect()
    }
    let (item, raw) = (|| Item::unary::<u8, ()>("A.b"), Raw(&[0]));
    let stages = [Stage::Run, Stage::Stop, Stage::Save, Stage::Dispose];
    let modes = [Mode::Sync, Mode::Serie, Mode::Parallel, Mode::Waterfall];
    let orders = [Order::Reload("a".into()), Order::Disable("a".into()), Order::Shutdown];
    let value = encode(&everything()).unwrap();
    assert_eq!(decode::<Everything>(&value).unwrap(), everything());
    let today = [
        lines([everything()]),
        lines([(Shape::of::<Everything>(), Raw(&value))]),
        lines([Shape::of::<Value>()]),
        lines(stages.map(Request::Lifecycle)),
        lines(modes.map(|mode| Request::Fire("a", mode, raw))),
        lines(orders.map(Request::Order)),
        lines([
            Request::Listen(item()),
            Request::Emit { item: item(), declared: true },
            Request::Provide("A"),
            Request::Method(item()),
            Request::Connect {
                service: "A",
                provider: Some("a"),
                environment: None,
                methods: vec![item()],
            },
            Request::Handler(item()),
            Request::DeclareSlot(item()),
            Request::Contribute(item(), raw),
            Request::ReadSlot("a"),
            Request::WatchSlot(item()),
            Request::DeclareHook(item()),
            Request::HandleHook { item: item(), priority: -1, optional: true },
            Request::Timer { after: Duration::from_millis(1500), repeat: true },
            Request::Then(1),
            Request::Topology,
            Request::Remove(1),
            Request::HasDependency("a"),
            Request::Get(TreeName::Settings, "a.b", Shape::Text),
            Request::Set(TreeName::Context, "a.b", raw),
            Request::Locate(vec!["a"]),
        ]),
        lines([Receipt { row: 1, item: 2 }]),
        lines([
            Diagnostic::Level,
            Diagnostic::Log { level: 3, target: "a", message: "b" },
            Diagnostic::Panic { report: "a", backtrace: None },
        ]),
        lines([Outcome::Ready(raw), Outcome::Task(1)]),
        lines([Description {
            config: Shape::Unit,
            defaults: raw,
            takes_layers: false,
            revision: 0,
        }]),
        lines([Start {
            id: "a",
            environment: "main",
            config: raw,
            layers: None,
            state: Some(raw),
            revision: 0,
        }]),
    ];
    let promised = fs::read_to_string(sample("payloads.txt")).unwrap();
    assert_eq!(today.concat(), Vec::from_iter(promised.lines()));
}

/// Asks as a later host would, with its own copy of the entry's frozen layout.
#[test]
#[expect(unsafe_code, reason = "it calls a library as a host does")]
fn a_plugin_says_that_it_lacks_a_table_of_a_later_host() {
    #[repr(C)]
    struct Name(*const u8, usize);
    #[repr(C)]
    struct Table(usize, usize);
    #[repr(C)]
    struct Entry(u32, extern "C" fn(Name) -> Table);

    let yard = Yard::new([]);
    yard.write("hello.so", built("hello"));
    // SAFETY: it is the example's plugin. It is never unloaded, and its entry has this layout for good.
    let Entry(version, table) = unsafe {
        let library = Box::leak(Box::new(libloading::Library::new(yard.file("hello.so")).unwrap()));
        &**library.get::<*const Entry>("plugyard_entry").unwrap()
    };
    let has = |name: &str| table(Name(name.as_ptr(), name.len())).1 != 0;
    assert_eq!((*version, has("plugyard.feature/1"), has("plugyard.metrics/1")), (1, true, false));
}

#[test]
fn each_manifest_is_read_whole() {
    let yard = Yard::new([]);
    for line in fs::read_to_string(sample("manifests.txt")).unwrap().lines() {
        let mut plugin = probe("a");
        plugin.manifest = serde_json::from_str(line).unwrap();
        yard.put_as("a.so", plugin.clone());
        assert_keeps(&plugin.manifest, &yard.cli("inspect plugins/a.so --json").json(), "");
    }
}

#[test]
#[cfg(unix)]
fn a_bundle_runs_with_its_presets_and_its_settings() {
    let yard = Yard::new([probe("a").lives_in("pool").on("setup", "config")]);
    // The library is today's, so its hash is too.
    yard.cli("build plugins --out dist").exited(0);
    let read = |path: PathBuf| serde_json::from_slice::<Value>(&fs::read(path).unwrap()).unwrap();
    let mut manifest = read(sample("bundle/manifest.json"));
    manifest["files"]["a-1.0.0.so"] =
        read(yard.path("dist/manifest.json"))["files"]["a-1.0.0.so"].take();
    for entry in fs::read_dir(sample("bundle")).unwrap().flatten() {
        fs::copy(entry.path(), yard.path("dist").join(entry.file_name())).unwrap();
    }
    fs::write(yard.path("dist/manifest.json"), manifest.to_string()).unwrap();

    assert_has(yard.cli("run dist --once").exited(0).stderr, ["setup a"]);
    for instance in ["pool/0", "pool/1", "pool/2"] {
        assert!(yard.has_noted(&format!("a@{instance}:setup")), "{:?}", yard.journal());
    }
    assert_has(yard.take(), [r#"greeting: "kept""#, "limit: 9"]);
}

#[test]
#[cfg(unix)]
fn the_json_of_each_command_has_all_that_it_had() {
    let yard = Yard::new([
        probe("a").requires("b"),
        probe("b").lives_in("main x"),
        probe("c").requires("d"),
    ]);
    yard.write("big.config.toml", "a.limit = 9");
    let host = yard.run();
    host.wait_until(|| {
        host.status()["features"]
            .as_array()
            .is_some_and(|all| all.iter().filter(|own| own["state"] == "running").count() == 3)
    });
    for words in [
        "check plugins",
        "graph plugins",
        "inspect plugins/a.so",
        "config plugins --config big",
        "status",
        "describe",
        "call a count",
        "emit on_base",
        "reload a",
        "disable a",
        "enable a",
        "build plugins --out dist --feature a --single-feature",
    ] {
        let (name, today) =
            (words.split(' ').next().unwrap(), yard.cli(&format!("{words} --json")).json());
        let promised = fs::read(sample(&format!("json/{name}.json"))).unwrap();
        assert_keeps(&serde_json::from_slice(&promised).unwrap(), &today, name);
    }
}
