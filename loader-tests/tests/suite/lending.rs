//! Plain data is lent in one process, and copied in and back anywhere else.

use bytemuck::{Pod, Zeroable};
use plugyard::testing::Kit;
use plugyard_api::prelude::*;

use crate::support::*;

fn has_lane() -> bool {
    std::env::var_os("PLUGYARD_NO_LANE").is_none()
}

/// What is expected of a host with a lane, for the host at hand.
fn here(expected: &str) -> String {
    if has_lane() { expected.to_owned() } else { expected.replace("lent", "copied") }
}

fn yard(physics: Plugin) -> Yard {
    let [a, b] = ["a", "b"].map(|id| lender(id).requires("owner"));
    Yard::new([physics, lender("owner").requires("physics"), a, b])
}

fn run_each(host: &Process) -> [String; 5] {
    ["step", "look", "hook", "shared-hook", "handler"]
        .map(|step| host.call("owner", "run", json!([step, 1_000])))
}

#[test]
fn services_hooks_and_handlers_change_the_callers_own_data_before_and_after_a_reload() {
    let yard = yard(lender("physics"));
    let host = yard.run();
    let expected =
        ["6 1 lent", "0 0 lent", "12 0 lent lent", "0 0 lent lent", "6 0 lent"].map(here);
    assert_eq!(run_each(&host), expected);
    assert_has(
        host.call("owner", "run", json!(["explode", 1])),
        ["physics failed in Physics.explode: panicked"],
    );
    host.rpc("reload", json!({"ids": ["physics", "a"]}));
    assert_eq!(
        (run_each(&host), host.feature("physics")["generation"].take()),
        (expected, json!(2))
    );
    assert_has(host.call("owner", "run", json!(["step", 0])), ["0 1 "]);
    // A loan may be larger than any payload.
    let large = host.call("owner", "run", json!(["step", 3_000_000]));
    assert_has(large, [if has_lane() { "6 1 lent" } else { "larger than the limit of 16 MiB" }]);
}

#[test]
fn the_same_plugins_work_isolated_or_in_another_environment_by_copying() {
    let yard = yard(lender("physics"));
    for (flags, expected) in [
        (
            "--isolate physics --isolate b",
            ["6 1 copied", "0 0 copied", "12 0 copied copied", "0 0 copied copied", "6 0 lent"],
        ),
        (
            "--isolate owner",
            ["6 1 copied", "0 0 copied", "12 0 copied copied", "0 0 copied copied", "6 0 copied"],
        ),
    ] {
        let host = yard.spawn(yard.command(&format!("run plugins {flags}"))).booted();
        assert_eq!(run_each(&host), expected.map(here));
    }
    yard.put(lender("physics").lives_in("x"));
    let forked = yard.spawn(yard.command("run plugins --mode forked")).booted();
    assert_eq!(forked.call("owner", "run", json!(["step", 1_000])), "6 1 copied");
}

#[test]
#[cfg(unix)]
fn they_work_over_nats_too() {
    let yard = yard(lender("physics").lives_in("x"));
    let server = NatsServer::start(&yard, "-1");
    let [_x, main] = ["x", "main"].map(|name| yard.spawn(server.host(&yard, name)).booted());
    assert_eq!(main.call("owner", "run", json!(["step", 1_000])), "6 1 copied");
}

#[test]
fn every_listener_reads_an_events_slices_from_the_one_copy() {
    let mut host = yard(lender("physics")).host();
    host.call("owner", "run", &json!(["event", 1_000])).unwrap();
    host.pump_until(|host| host.cx().context().get::<Value>("b").is_ok());
    let [a, b] = ["a", "b"].map(|id| host.cx().context().get::<(usize, usize, f32)>(id).unwrap());
    // The winds lie just after the particles, so neither has been copied out of the payload.
    assert!(a == b && a.2 == 2.0 && (8_000..8_032).contains(&(a.1 - a.0)), "{a:?} {b:?}");
}

macro_rules! edition {
    ($module:ident, $($field:ident: $type:ty),*) => {
        mod $module {
            use super::*;

            #[derive(Clone, Copy, Pod, Zeroable, Plain)]
            #[repr(C)]
            pub(super) struct Point { $(pub(super) $field: $type),* }

            #[service]
            pub(super) trait Canvas {
                fn shift(&self, points: &mut [Point]);
            }
        }
    };
}

edition!(usual, x: f32, y: f32);
edition!(swapped, y: f32, x: f32);
edition!(retyped, x: f32, y: u32);
edition!(longer, x: f32, y: f32, z: f32);

struct Painter;

#[plugin(id = "painter", provides(usual::Canvas))]
impl Feature for Painter {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        LendingHook::<&[usual::Point]>::new("draw").declare(cx)?;
        ListSlot::<LendingHandler<&[usual::Point]>>::new("brushes").declare(cx)?;
        Ok(Self)
    }
}

impl usual::Canvas for Painter {
    fn shift(&self, points: &mut [usual::Point]) {
        points.iter_mut().for_each(|point| point.x += point.y);
    }
}

#[test]
fn another_layout_is_refused_before_any_call() {
    let host = Host::builder().feature::<Painter>().start().unwrap();
    assert_has(
        host.service::<dyn swapped::Canvas>().unwrap_err(),
        [
            "`points` is &mut [{ y: f32 at 0, x: f32 at 4; size 8, align 4 }] in ",
            "and &mut [{ x: f32 at 0, y: f32 at 4;",
        ],
    );
    let hook = LendingHook::<&[longer::Point]>::new("draw");
    let brush = LendingHandler::<&[retyped::Point]>::new(
        host.cx(),
        "b",
        |_: &mut plugyard::Embedder, _, _, ()| Ok(()),
    );
    let refusals = [
        host.service::<dyn retyped::Canvas>().err(),
        host.service::<dyn longer::Canvas>().err(),
        hook.handle(host.cx(), |_: &mut plugyard::Embedder, _, _, ()| Ok(())).err(),
        ListSlot::new("brushes").add(host.cx(), brush.unwrap()).err(),
    ];
    assert_eq!(
        refusals.map(|error| error.map(|error| error.kind())),
        [Some(ErrorKind::Mismatch); 4]
    );
}

#[test]
fn another_thread_gets_its_changes_back() {
    let mut test = Kit::<Painter>::new().start().unwrap();
    let canvas = test.service::<dyn usual::Canvas>().unwrap().for_threads();
    let shifted = test.in_thread(move || {
        let mut points = [usual::Point { x: 1.0, y: 2.0 }];
        canvas.shift(&mut points).map(|()| points[0].x)
    });
    assert_eq!(shifted.unwrap(), Ok(3.0));
}
