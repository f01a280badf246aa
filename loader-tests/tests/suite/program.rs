//! The program around a host: its own slots, hooks, services and events, its folders, and its facilities.

use std::cell::RefCell;
use std::net::TcpListener;
use std::rc::Rc;

use fixture_contract::Signals;
use plugyard::testing::Kit;
use plugyard::{Builder, Embedder, Error, Mode};
use plugyard_api::prelude::*;

use crate::support::*;

const LIST: ListSlot<String> = ListSlot::new("list");
const DOUBLE: Hook<i64, i64> = Hook::new("double");

#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct Refusal {
    code: u8,
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "refused with {}\nhelp: try later", self.code)
    }
}

#[derive(Clone, Default)]
struct Notes(Rc<RefCell<Vec<String>>>);

impl Ask for Notes {
    fn ask(&mut self, _: &Cx, name: &str) -> Result<String> {
        self.0.borrow_mut().push(format!("asked {name}"));
        if name == "no" {
            Err(Error::typed(Refusal { code: 7 }).into())
        } else {
            Ok("app".to_owned())
        }
    }

    fn count(&self) -> u64 {
        0
    }
}

impl Signals for Notes {
    fn on_signal(&mut self, _: &Cx, name: &str) {
        self.0.borrow_mut().push(format!("heard {name}"));
    }

    fn on_number(&mut self, _: u64) {}

    fn on_bytes(&self, _: &[u8]) {}
}

fn program(builder: Builder, notes: &Notes) -> Builder {
    let builder =
        builder.program("app", "1.2.0").setup(|cx| Ok(LIST.declare(cx).and(DOUBLE.declare(cx))?));
    builder
        .provides::<dyn Ask>(notes.clone())
        .listens::<dyn Signals>(notes.clone())
        .emits::<dyn Signals>()
}

#[test]
fn the_program_declares_reads_fires_listens_and_provides() {
    let a = probe("a").requires("app ^1").on("connect", "app").on("double", "times 2");
    let yard = Yard::new([a.on("setup", "add x; handle double; call app hello; dispatch E")]);
    let (notes, plus_one) = (Notes::default(), |_: &mut Embedder, _: &Cx, value| Ok(value + 1));
    let builder = program(yard.builder(), &notes)
        .setup(move |cx| Ok(DOUBLE.handle(cx, plus_one).map(drop)?));
    let mut host = builder.only("a").strict().start().unwrap();
    for reloaded in ["a", "app", "a"] {
        assert_eq!(
            (LIST.items(host.cx()).unwrap(), DOUBLE.waterfall(host.cx(), &2)),
            (vec!["x".to_owned()], Ok(6))
        );
        host.reload(reloaded).unwrap();
    }
    assert_eq!(notes.0.borrow()[..2], ["asked hello", "heard E"]);
}

#[test]
fn it_reaches_what_a_linked_feature_declares_and_not_what_a_library_does() {
    struct Owner;

    #[plugin(id = "owner")]
    impl Feature for Owner {
        fn setup(cx: &mut Setup<Self>) -> Result<Self> {
            Ok(LIST.declare(cx).and(LIST.add(cx, "own".to_owned())).map(|_| Self)?)
        }
    }

    let (yard, notes) =
        (Yard::new([probe("a").on("setup", "declare double; dispatch E")]), Notes::default());
    let host =
        yard.builder().feature::<Owner>().listens::<dyn Signals>(notes.clone()).start().unwrap();
    assert_eq!(LIST.items(host.cx()).unwrap(), ["own"]);
    assert_has(DOUBLE.sync(host.cx(), &1).unwrap_err(), ["belongs to a"]);
    assert_has(ListSlot::<u8>::new("none").items(host.cx()).unwrap_err(), ["Builder::setup"]);
    assert_eq!(*notes.0.borrow(), ["heard E"]);
}

#[test]
fn a_mistake_of_the_program_fails_its_start() {
    for (builder, said) in [
        (Host::builder().provides::<dyn Ask>(Notes::default()), "Builder::program"),
        (Host::builder().program("app", "one"), "invalid"),
        (Host::builder().program("app", "1.0.0").setup(|_| Err("no luck".into())), "no luck"),
        (Host::builder().setup(|_| Err("no luck".into())), "no luck"),
    ] {
        assert_has(builder.start().unwrap_err(), [said]);
    }
}

#[test]
fn a_typed_error_and_a_panic_arrive_as_such_through_any_number_of_features() {
    let inner = probe("b").uses("app").on("typed", "call app no").on("panic", "panic");
    let outer = probe("a").uses("b").on("typed", "call b typed").on("panic", "call b panic");
    let yard = Yard::new([outer, inner]);
    let host = program(yard.builder(), &Notes::default()).start().unwrap();
    let typed = host.client("a").ask("typed").unwrap_err();
    assert_eq!((typed.downcast(), typed.downcast::<u8>()), (Some(Refusal { code: 7 }), None));
    assert_eq!((typed.summary(), typed.feature()), ("refused with 7", Some("app")));
    assert_eq!(Vec::from_iter(typed.calls()), ["a", "b", "app"].map(|id| (id, "Ask.ask")));
    assert!(
        typed.to_string().ends_with(
            "b failed in Ask.ask: app failed in Ask.ask: refused with 7\nhelp: try later"
        )
    );
    let panic = host.client("a").ask("panic").unwrap_err();
    assert_eq!(
        (panic.kind(), panic.summary(), panic.feature()),
        (ErrorKind::Panicked, "the plugin `b` has crashed", Some("b"))
    );
}

#[test]
fn an_errors_origin_comes_from_another_environment_too() {
    let far = probe("b").lives_in("x").on("bad", "fail");
    let yard = Yard::new([
        probe("a").requires("b").on("reach", "x").on("use", "call x bad"),
        far.requires("app"),
    ]);
    let host =
        program(yard.builder(), &Notes::default()).environments(Mode::SameServer).start().unwrap();
    let error = host.client("a").ask("use").unwrap_err();
    assert_eq!((error.summary(), error.feature()), ("b@x gives up", Some("b")));
}

#[test]
fn a_later_folder_hides_an_earlier_one_and_a_missing_one_is_watched_for() {
    let yard =
        Yard::new([probe("a").version("2.0.0").tag("system").on("_count", "count"), probe("b")]);
    let path = [yard.folder(), yard.path("home/deep/plugins"), yard.path("project")];
    let mut host = Host::builder()
        .search_path(path)
        .copies_in(yard.path("copies"))
        .watch()
        .strict()
        .start()
        .unwrap();
    host.signal("_count");
    for (folder, tag) in [("../home/deep/plugins", "user"), ("../project", "project")] {
        yard.put_as(&format!("{folder}/a.so"), probe("a").tag(tag));
        host.pump_until(|host| host.client("a").ask("").unwrap() == tag);
    }
    yard.remove("../project/a.so");
    host.pump_until(|host| host.client("a").ask("").unwrap() == "user");
    assert_eq!(
        (host.running(), host.client("a").count(), host.status().skipped),
        ("a b".to_owned(), Ok(1), vec![])
    );
    assert!(Host::builder().search_path([yard.path("journal")]).start().is_err());
}

#[test]
fn the_kit_stands_in_for_a_program_and_checks_the_types() {
    struct User(AskClient);

    #[plugin(id = "user", requires(app = "^1"))]
    impl Feature for User {
        fn setup(cx: &mut Setup<Self>) -> Result<Self> {
            LIST.add(cx, "mine".to_owned())?;
            Ok(Self(cx.service::<dyn Ask>()?))
        }
    }

    let interface =
        program(Host::builder(), &Notes::default()).start().unwrap().interface().to_string();
    let kit = |interface: &str| Kit::<User>::new().program(interface);
    let mut test = kit(&interface).start().unwrap();
    assert_eq!(LIST.items(test.cx()).unwrap(), ["mine"]);
    assert_has(
        test.with_feature(|user, _| user.0.ask("")).unwrap_err(),
        ["Kit::provides::<dyn Ask>"],
    );
    let mut test = kit(&interface).provides::<dyn Ask>(Notes::default()).start().unwrap();
    assert_eq!(test.with_feature(|user, _| user.0.ask("")).unwrap(), "app");

    let other = Host::builder()
        .program("app", "1.0.0")
        .setup(|cx| Ok(ListSlot::<u8>::new("list").declare(cx)?));
    assert_has(
        kit(&other.start().unwrap().interface().to_string()).start().err().unwrap(),
        ["disagree"],
    );
    assert_has(
        kit(r#"{"plugyard_interface": 2, "features": 0}"#).start().err().unwrap(),
        ["format 2"],
    );
}

#[test]
fn the_interface_of_the_sample_is_read() {
    let interface = plugyard::Interface::read(crate::promises::sample("interface.json")).unwrap();
    let yard = Yard::new([probe("a").requires("app ^1").on("setup", "add x; handle double")]);
    std::fs::write(yard.path("app.json"), interface.to_string()).unwrap();
    assert_has(
        yard.cli("compat plugins/a.so --program app.json").exited(0).stdout,
        ["a 1.0.0 fits the program\n"],
    );
}

#[test]
fn state_the_control_socket_and_the_metrics_last_as_long_as_the_host() {
    let yard = Yard::new([probe("a").on("_count", "count")]);
    for count in 1..=2 {
        let builder =
            yard.builder().state(yard.path("state")).control_socket_at(yard.path("control"));
        let host =
            builder.metrics(([127, 0, 0, 1], 0)).dashboard(([127, 0, 0, 1], 0)).start().unwrap();
        host.signal("_count");
        assert_eq!(host.client("a").count(), Ok(count));
        assert_has(yard.cli("status --control control").exited(0).stdout, ["running"]);
        assert!(yard.builder().state(yard.path("state")).start().is_err());
        let address = host.dashboard_link().unwrap().split('/').nth(2).unwrap().to_owned();
        assert!(TcpListener::bind(&address).is_err());
        host.shutdown().unwrap();
        wait_until(|| TcpListener::bind(&address).is_ok(), String::new);
        assert!(!yard.path("control").exists());
    }
}

#[test]
fn a_bundle_is_verified_and_its_defaults_apply() {
    let yard = Yard::new([probe("a"), probe("b")]);
    yard.cli("build plugins --out dist --feature b").exited(0);
    let start =
        |folder| Host::builder().bundle(yard.path(folder)).copies_in(yard.path("copies")).start();
    assert_eq!(start("dist").unwrap().running(), "b");
    std::fs::write(yard.path("dist/more.config.toml"), "").unwrap();
    assert_has(start("dist").unwrap_err(), ["more.config.toml is not part of it"]);
    assert_has(start("plugins").unwrap_err(), ["is not a bundle"]);
}
