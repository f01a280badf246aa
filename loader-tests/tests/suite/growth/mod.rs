//! Plugins that were built against different editions of a contract.

mod listeners;

use plugyard::testing::Kit;
use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};

use crate::support::*;

fn step(host: &Process, id: &str, step: &str) -> String {
    host.call(id, "step", json!([step]))
}

fn heard(host: &Process, id: &str) -> String {
    host.call(id, "heard", json!([]))
}

#[test]
fn a_newer_owner_works_with_an_older_plugin_in_one_process_and_isolated() {
    let yard = Yard::new([shop("owner", 2), shop("a", 1).requires("owner")]);
    for flags in ["", " --isolate a", " --isolate owner"] {
        let host = yard.spawn(yard.command(&format!("run plugins{flags}"))).booted();
        assert_eq!([heard(&host, "owner"), step(&host, "owner", "read")], ["1 one None"; 2]);
        step(&host, "owner", "place");
        step(&host, "a", "place");
        assert_eq!(heard(&host, "owner"), "2 two Some @ Some true; 1 one None None");
        assert_eq!(heard(&host, "a"), "2 two; 1 one");
        assert_eq!([step(&host, "a", "call"), heard(&host, "owner")], ["2 two", "1 one None None"]);
        assert_eq!(
            [step(&host, "owner", "offer"), step(&host, "owner", "serie")],
            ["12 two None"; 2]
        );
        assert_eq!(step(&host, "owner", "waterfall"), "12 two Some @");
    }
}

#[test]
fn an_older_owner_works_with_a_newer_plugin() {
    let yard = Yard::new([shop("owner", 1), shop("a", 2).requires("owner")]);
    let host = yard.run();
    assert_eq!([heard(&host, "owner"), step(&host, "owner", "read")], ["2 two"; 2]);
    assert_eq!([step(&host, "a", "call"), heard(&host, "owner")], ["1 one None", "2 two"]);
    assert_eq!([step(&host, "owner", "serie"), step(&host, "owner", "waterfall")], ["11 one"; 2]);
}

/// Under `scripts/compat` the first edition can neither be lent numbers, nor read a run of them.
#[test]
fn lists_of_numbers_go_both_ways() {
    for [owner, client] in [[1, 2], [2, 1]] {
        let yard = Yard::new([shop("owner", owner), shop("a", client).requires("owner")]);
        assert_eq!(step(&yard.run(), "a", "weigh"), "1.0 8.0");
    }
}

#[test]
fn a_waterfall_carries_a_newer_field_past_an_older_handler_to_a_newer_one() {
    let handlers =
        [("a", 1), ("b", 2), ("c", 1)].map(|(id, edition)| shop(id, edition).requires("owner"));
    let yard = Yard::new(handlers.into_iter().chain([shop("owner", 2)]));
    let host = yard.run();
    assert_eq!(
        [step(&host, "owner", "waterfall"), heard(&host, "b")],
        ["32 two Some @", "12 two Some @"]
    );
}

#[test]
fn plugins_are_upgraded_one_at_a_time_with_their_state() {
    let yard = Yard::new([shop("owner", 1), shop("a", 1).requires("owner")]);
    let host = yard.run();
    for (plugin, result) in
        [(shop("owner", 2), "2 two"), (shop("a", 2).requires("owner"), "2 two Some @")]
    {
        let id = plugin.id().to_owned();
        yard.put(plugin);
        host.wait_until(|| host.feature(&id)["generation"] == 2);
        assert_eq!([step(&host, "a", "call"), step(&host, &id, "kept")], [result, "1 one None"]);
    }
}

#[test]
fn an_operator_speaks_the_fullest_edition() {
    let yard = Yard::new([
        shop("owner", 1),
        shop("a", 2).requires("owner"),
        shop("b", 1).requires("owner"),
    ]);
    let host = yard.run();
    heard(&host, "owner");
    yard.cli(
        r#"emit on_placed {"order":{"cents":5,"buyer":{"name":"x","mail":"y"}},"gift":false}"#,
    )
    .exited(0);
    assert_eq!(["owner", "a"].map(|id| heard(&host, id)), ["5 x", "5 x Some y Some false"]);
}

/// Each host has a folder of its own, as on two machines. `expected` is a result, an argument and an
/// event as they are read with these editions. Then the older host is upgraded.
#[cfg(unix)]
fn talk_over_nats([provider, client]: [usize; 2], expected: [&str; 3]) {
    let plugins =
        |edition| [shop("owner", edition).lives_in("x"), shop("a", edition).requires("owner")];
    let [there, here] = [provider, client].map(|edition| Yard::new(plugins(edition)));
    here.write("default.config.toml", "a.owner_in = 'x'");
    let server = NatsServer::start(&here, "-1");
    let x = there.spawn(server.host(&there, "x")).booted();
    let main = here.spawn(server.host(&here, "main")).booted();
    let talk = |[result, argument, event]: [&str; 3]| {
        assert_eq!([step(&main, "a", "call"), heard(&x, "owner")], [result, argument]);
        step(&main, "a", "place");
        x.wait_until(|| heard(&x, "owner") == argument);
        heard(&main, "a");
        step(&x, "owner", "place");
        main.wait_until(|| heard(&main, "a") == event);
        heard(&x, "owner");
    };
    talk(expected);
    let (yard, host, id) =
        if provider < client { (&there, &x, "owner") } else { (&here, &main, "a") };
    plugins(2).into_iter().for_each(|plugin| yard.put(plugin));
    host.wait_until(|| host.feature(id)["generation"] == 2);
    talk(["2 two Some @", "2 two Some @ Some true", "2 two Some @ Some true"]);
    for log in [x.log(), main.log()] {
        assert!(!log.contains("disagree") && !log.contains("lost"), "{log}");
    }
}

#[test]
#[cfg(unix)]
fn two_hosts_with_different_editions_talk_over_nats_whichever_is_upgraded_first() {
    talk_over_nats([2, 1], ["2 two", "1 one None None", "2 two"]);
    talk_over_nats([1, 2], ["1 one None", "2 two", "1 one None None"]);
}

#[test]
fn an_event_whose_types_do_not_fit_is_lost_between_environments_with_the_reason() {
    let yard = Yard::new([probe("a"), shifted("b").lives_in("x")]);
    let host = yard.spawn(yard.command("run plugins --mode forked")).booted();
    host.wait_for_log("disagree about `Records.on_record`");
    yard.cli(r#"emit on_record [{"parts":[{"size":1}]}]"#).exited(0);
    host.wait_for_log("`record.parts.size` is u32 in its sender, and String in b");
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct Page<T> {
    parts: T,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct Old {
    text: String,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
struct New {
    text: String,
    #[serde(default)]
    weight: u8,
}

struct Printer;

#[plugin(id = "printer")]
impl Feature for Printer {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        Hook::<Page<New>, Page<New>>::new("one").declare(cx)?;
        Hook::<Page<Vec<New>>, Page<Vec<New>>>::new("many").declare(cx)?;
        Ok(Self)
    }
}

struct Editor;

#[plugin(id = "editor", requires(printer = "*"))]
impl Feature for Editor {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        Hook::new("one").handle_async(cx, async |_: This<Self>, _: Page<Old>| {
            Ok(Page { parts: Old { text: "edited".to_owned() } })
        })?;
        Ok(Self)
    }
}

#[test]
fn an_awaited_waterfall_keeps_the_newer_field_too() {
    let mut test = Kit::<Printer>::new().feature::<Editor>().start().unwrap();
    let page = |text: &str| Page { parts: New { text: text.to_owned(), weight: 7 } };
    let firing = test.with_feature(|_, cx| Hook::new("one").waterfall_async(cx, &page("draft")));
    assert_eq!(test.spawn(firing).unwrap().take(), Some(Ok(page("edited"))));
}

#[test]
fn a_handler_that_would_lose_a_field_in_a_list_is_refused() {
    let builder = Host::builder().feature::<Printer>().feature_with(|cx: &mut Setup<Editor>| {
        Hook::new("many").handle(cx, |_: &mut Editor, _, page: Page<Vec<Old>>| Ok(page))?;
        Ok(Editor)
    });
    assert_has(
        builder.start().unwrap().reason("editor"),
        [
            "`value.parts.weight` is absent in editor, and u8 in printer",
            "note: it goes from printer to editor",
            "help: add `weight` in editor, or a waterfall would lose what printer puts there",
        ],
    );
}

#[events]
trait Meter {
    fn on_read(&mut self, watts: u16) {}
}

struct Sensor;

#[plugin(id = "sensor", emits(Meter))]
impl Feature for Sensor {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        cx.dispatch_on_read(7)?;
        Ok(Self)
    }
}

#[test]
fn listeners_need_only_fit_the_sender_unless_they_dispatch_the_event_themselves() {
    use listeners::{narrow, wide};

    let builder = Host::builder().feature::<narrow::Listener>().feature::<wide::Listener>();
    let mut host = builder.feature::<Sensor>().start().unwrap();
    host.pump_until(|host| {
        ["narrow", "wide"].map(|id| host.cx().context().get(id).ok()) == [Some(7); 2]
    });
    assert_eq!(host.call("narrow", "send", &json!([])), Ok(Value::Null));
    assert_has(
        host.call("wide", "send", &json!([])).unwrap_err(),
        ["`watts` is u64 in wide, and u32 in narrow", "help: make it u64 in narrow too"],
    );
}

mod single {
    #[plugyard_api::events]
    pub(super) trait Gauge {
        fn on_level(&mut self, level: f32) {}
    }
}

#[events]
trait Gauge {
    fn on_level(&mut self, level: f64);
}

struct Display(Vec<f64>);

#[plugin(id = "display", listens(Gauge))]
impl Feature for Display {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self(Vec::new()))
    }
}

impl Gauge for Display {
    fn on_level(&mut self, level: f64) {
        self.0.push(level);
    }
}

struct Bridge;

#[plugin(id = "bridge", emits(single::Gauge, Gauge))]
impl Feature for Bridge {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        single::GaugeDispatch::dispatch_on_level(cx, 1.5)?;
        GaugeDispatch::dispatch_on_level(cx, 2.5)?;
        Ok(Self)
    }
}

#[test]
fn a_feature_can_dispatch_two_editions_of_one_event() {
    let mut test = Kit::<Display>::new().feature::<Bridge>().start().unwrap();
    assert_eq!(test.with_feature(|display, _| display.0.clone()), [1.5, 2.5]);
}
