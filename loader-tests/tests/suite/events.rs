//! The order in which events arrive, and who gets them.

use std::collections::VecDeque;

use fixture_contract::{BaseDispatch, Part, Record, RecordsDispatch};
use plugyard::Embedder;
use probe::ExtendedDispatch;

use crate::support::*;

#[test]
fn events_are_delivered_breadth_first_and_the_sender_hears_its_own() {
    let yard = Yard::new([
        probe("a").on("E", "dispatch X").on("X", "dispatch Z"),
        probe("b").on("E", "dispatch Y"),
    ]);
    let host = yard.booted();
    host.signal("E");
    assert_eq!(yard.take(), "a:E b:E a:X b:X a:Y b:Y a:Z b:Z");
}

#[test]
fn a_completion_fires_right_after_the_last_listener() {
    let a = probe("a")
        .on("_go", "dispatch-then E")
        .on("E", "dispatch-then X")
        .on("doneE", "dispatch Y");
    let yard = Yard::new([a, probe("b")]);
    let host = yard.booted();
    host.signal("_go");
    assert_eq!(yard.take(), "a:E b:E a:doneE a:X b:X a:doneX a:Y b:Y");
}

#[test]
fn a_completion_fires_with_no_listener() {
    let host = Yard::new([]).host();
    let (done, fired) = std::sync::mpsc::channel();
    host.cx().dispatch_on_signal_then("E", move |_: &mut Embedder, _| Ok(done.send(())?)).unwrap();
    assert_eq!(fired.try_iter().count(), 1);
}

#[test]
fn an_extended_contract_gets_the_events_of_both_and_each_once() {
    let yard = Yard::new([heavy("heavy"), probe("probe")]);
    let host = yard.booted();
    host.cx().dispatch_on_base().unwrap();
    host.cx().dispatch_on_extended().unwrap();
    assert_eq!(yard.take(), "heavy:base probe:base probe:extended");
}

#[test]
fn listeners_go_in_setup_order_even_after_a_reload_or_a_late_arrival() {
    let yard = Yard::new([probe("b").requires("z"), probe("c"), probe("z"), probe("y").service()]);
    let mut host = yard.host();
    yard.put(probe("a"));
    host.reload("z").unwrap();
    yard.take();
    host.signal("E");
    assert_eq!(yard.take(), "y:E z:E b:E c:E a:E");
}

#[test]
fn twelve_parameters_and_nested_types_arrive_as_they_were_sent() {
    let yard = Yard::new([probe("a")]);
    let host = yard.booted();
    let (pair, map) = ((u128::MAX, [10, 0, 0, 1].into()), [(1, vec![2, 3])].into());
    host.cx()
        .dispatch_on_wide(
            1,
            -2,
            0.5,
            true,
            '🦀',
            "f",
            b"g",
            "h".into(),
            Some(None),
            &[9],
            pair,
            map,
        )
        .unwrap();
    host.cx().dispatch_on_record(&Record { parts: vec![Part { size: 4 }] }).unwrap();
    let wide = format!(
        r#"(1, -2, 0.5, true, '🦀', "f", [103], "h", Some(None), [9], ({}, 10.0.0.1), {{1: [2, 3]}})"#,
        u128::MAX
    );
    assert_eq!(yard.take(), format!("a:{wide} a:Record {{ parts: [Part {{ size: 4 }}] }}"));
}

#[test]
fn a_panicking_listener_is_reported_and_disturbs_nobody() {
    let yard = Yard::new([probe("a").on("E", "panic"), probe("b").on("_go", "dispatch-then E")]);
    let host = yard.booted();
    host.signal("_go");
    host.signal("F");
    assert_eq!(yard.take(), "a:E b:E b:doneE a:F b:F");
    let a = host.feature("a");
    assert_eq!((a.state, a.panics), (State::Running, 1));
    assert_has(
        a.last_error.unwrap(),
        ["a failed in Signals.on_signal", "probe/src/steps.rs:", "boom"],
    );
}

#[test]
fn a_removal_during_a_delivery_takes_effect_between_events() {
    let yard = Yard::new([probe("a").on("E", "disable b"), probe("b").on("E", "note still-here")]);
    let mut host = yard.booted();
    host.signal("E");
    host.run_until_idle().unwrap();
    host.signal("F");
    assert_eq!(yard.take(), "a:E b:E b:still-here b:dispose a:F");
}

#[test]
fn the_completion_of_a_retired_feature_is_dropped_before_its_library_goes() {
    let yard = Yard::new([probe("a").on("dispose", "dispatch-then E"), probe("b")]);
    let mut host = yard.booted();
    host.disable("a").unwrap();
    // With no turn of the queue. A slow machine may still be flushing the library's output.
    let status = host.status();
    assert!(status.mapped.iter().all(|own| own.kind != "task_running"), "{status:?}");
    host.run_until_idle().unwrap();
    assert_eq!(yard.take(), "a:dispose b:E");
}

#[test]
fn events_dispatched_during_boot_wait_for_the_last_setup() {
    let yard = Yard::new([probe("a").on("setup", "dispatch E"), probe("b")]);
    let mut host = yard.host();
    host.run_until_idle().unwrap();
    assert_eq!(yard.take(), "a:setup b:setup a:E b:E");
}

#[test]
fn timers_fire_in_order_unless_cancelled_or_retired() {
    let a = probe("a").on("setup", "after 30 second; after 1 first; cancelled never");
    let yard = Yard::new([a, probe("b").on("setup", "after 1 never")]);
    let mut host = yard.booted();
    host.disable("b").unwrap();
    host.pump_until(|_| yard.has_noted("a:second"));
    assert_eq!(yard.take(), "b:dispose a:first a:second");
}

#[test]
fn an_undeclared_event_is_refused_with_the_remedy() {
    let host = Yard::new([heavy("a").tag("undeclared")]).host();
    assert_has(
        host.reason("a"),
        ["dispatches `Signals.on_signal` without declaring it", "emits(Signals)"],
    );
}

#[test]
fn a_payload_past_the_limit_is_refused() {
    let host =
        Yard::new([probe("a").on("_fits", "bytes 16000000").on("_big", "bytes 17000000")]).host();
    host.client("a").ask("_fits").unwrap();
    assert_has(host.client("a").ask("_big").unwrap_err(), ["larger than the limit of 16 MiB"]);
}

/// Random reactions, each to a later event only, with and without completions.
#[test]
fn the_queue_agrees_with_a_simple_model() {
    const IDS: [&str; 3] = ["a", "b", "c"];
    const EVENTS: usize = 6;
    let mut rng = fastrand::Rng::with_seed(3);
    let mut longest = 0;
    for _ in 0..12 {
        let mut reaction = |event: usize| {
            let count = if event + 1 == EVENTS { 0 } else { rng.usize(..3) };
            (0..count).map(|_| (rng.usize(event + 1..EVENTS), rng.bool())).collect::<Vec<_>>()
        };
        // For each feature and event: what it dispatches on hearing it, and on its completion.
        let reactions = IDS.map(|_| {
            (0..EVENTS).map(|event| [reaction(event), reaction(event.max(3))]).collect::<Vec<_>>()
        });

        let (mut queue, mut expected) = (VecDeque::from([(0, None)]), Vec::new());
        while let Some((event, waiter)) = queue.pop_front() {
            for (feature, stage) in
                (0..IDS.len()).map(|feature| (feature, 0)).chain(waiter.map(|feature| (feature, 1)))
            {
                expected.push(format!("{}:{}{event}", IDS[feature], ["", "done"][stage]));
                queue.extend(
                    reactions[feature][event][stage]
                        .iter()
                        .map(|&(next, waits)| (next, waits.then_some(feature))),
                );
            }
        }

        let script = |plugin: Plugin, (event, stages): (usize, &[Vec<(usize, bool)>; 2])| {
            let step = |&(next, waits): &(usize, bool)| {
                format!("dispatch{} {next};", if waits { "-then" } else { "" })
            };
            let [heard, done] =
                stages.each_ref().map(|stage| stage.iter().map(step).collect::<String>());
            plugin.on(&event.to_string(), &heard).on(&format!("done{event}"), &done)
        };
        let yard = Yard::new(
            IDS.iter()
                .zip(&reactions)
                .map(|(id, own)| own.iter().enumerate().fold(probe(id), script)),
        );
        let mut host = yard.booted();
        host.signal("0");
        host.run_until_idle().unwrap();
        assert_eq!(yard.take(), expected.join(" "));
        longest = longest.max(expected.len());
    }
    assert!(longest > 100, "the cases are too simple: {longest}");
}
