//! What an event costs.

use std::collections::VecDeque;
use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::thread;

use bench_contract::{Tally, TicksDispatch, Work, sum};
use plugyard::Host;
use plugyard_api::Result;
use serde_json::json;

use crate::floor;
use crate::race::{Race, nanoseconds_each, verify};
use crate::stage::{Stage, listener, printed};

const ROUNDS: usize = 21;
const EVENTS: u64 = 256_000;

/// How many events a plugin dispatches in one go.
const BURST: u64 = 256;

pub(crate) fn ten_listeners(stage: &Stage) -> Result<Race<'_>> {
    let folder = stage.listeners(10)?;
    let (mut host, adders) = (start(&folder)?, floor::adders(&folder)?);
    let race = Race::new("Event with two integers, 10 listeners", "ns", ROUNDS)
        .with("Plugyard", move || ticks(&mut host, 10))
        .with("a loop of C calls", move || {
            let mut listeners = Vec::from_iter(adders.iter().map(|&add| (add, 0)));
            let each = nanoseconds_each(EVENTS, || {
                for n in 0..EVENTS {
                    listeners.iter_mut().for_each(|(add, total)| _ = add(total, n, 1));
                }
                Ok(())
            });
            listeners.iter().try_for_each(|&(_, total)| verify(total, sum(EVENTS))).and(each)
        });
    Ok(with_peers(race.within(2.0), stage, "10"))
}

pub(crate) fn from_a_plugin(stage: &Stage) -> Result<Race<'_>> {
    let folder = stage.listeners(1)?;
    let add = floor::adders(&folder)?[0];
    stage.sender.put(&folder, "sender", json!({}))?;
    let mut host = start(&folder)?;
    let mut queue = VecDeque::new();
    let race = Race::new("The same, 1 listener, dispatched by a plugin", "ns", ROUNDS)
        .with("Plugyard", move || bursts(&mut host))
        .with("`VecDeque` and a guarded call", move || {
            let mut total = 0;
            let each = nanoseconds_each(EVENTS, || {
                for _ in 0..EVENTS / BURST {
                    // The queue is in memory, as one that handlers can reach has to be.
                    (0..BURST).for_each(|n| black_box(&mut queue).push_back((n, 1)));
                    while let Some((a, b)) = black_box(&mut queue).pop_front() {
                        catch_unwind(AssertUnwindSafe(|| add(&mut total, a, b)))
                            .or(Err("a panic"))?;
                    }
                }
                Ok(())
            });
            verify(total, sum(BURST) * (EVENTS / BURST)).and(each)
        });
    Ok(with_peers(race.within(2.0), stage, "1"))
}

pub(crate) fn large(stage: &Stage) -> Result<Race<'_>> {
    const COUNT: u64 = 500;
    const LEN: usize = 1 << 20;
    let mut host = start(&stage.listeners(10)?)?;
    let (blob, source, mut target) = (vec![1; LEN], vec![1u8; LEN], vec![0; LEN]);
    Ok(Race::new("Event with a 1 MiB `&[u8]`, 10 listeners", "µs", ROUNDS)
        .with("Plugyard", move || {
            let send = |host: &mut Host| {
                Ok((0..COUNT).try_for_each(|_| host.cx().dispatch_on_blob(&blob))?)
            };
            Ok(heard(&mut host, 10, COUNT * (LEN as u64 + 1), COUNT, send)? / 1e3)
        })
        .with("one memcpy", move || {
            let mut total = 0;
            let each = nanoseconds_each(COUNT, || {
                for _ in 0..COUNT {
                    black_box(&mut target).copy_from_slice(black_box(&source));
                    total += u64::from(target[LEN - 1]);
                }
                Ok(())
            });
            verify(total, COUNT).and(Ok(each? / 1e3))
        })
        .within(1.5))
}

pub(crate) fn from_a_thread(stage: &Stage) -> Result<Race<'_>> {
    const COUNT: u64 = 1_000_000;
    let mut host = start_pair(stage)?;
    let work = host.service::<dyn Work>()?;
    Ok(Race::new("Event from a worker thread", "ns", ROUNDS)
        .with("Plugyard", move || {
            heard(&mut host, 1, sum(COUNT), COUNT, |host| {
                work.dispatch_from_a_thread(COUNT)?;
                Ok(host.run_until_idle()?)
            })
        })
        .with("a bounded crossbeam channel", || {
            nanoseconds_each(COUNT, || {
                let (sender, receiver) = crossbeam_channel::bounded(1_024);
                thread::spawn(move || (0..COUNT).try_for_each(|n| sender.send((n, 1))));
                verify(receiver.iter().map(|(a, b): (u64, u64)| a + b).sum(), sum(COUNT))
            })
        })
        .within(2.0))
}

pub(crate) fn among_bystanders(stage: &Stage) -> Result<Race<'_>> {
    let folder = stage.listeners(10)?;
    let mut alone = start(&folder)?;
    (0..1_000).try_for_each(|at| stage.sender.put(&folder, &format!("other-{at}"), json!({})))?;
    let mut crowded = start(&folder)?;
    verify(crowded.status().features.len() as u64, 1_010)?;
    Ok(Race::new("Event for 10 listeners, among 1,000 other features", "ns", ROUNDS)
        .with("Plugyard", move || ticks(&mut crowded, 10))
        .with("without them", move || ticks(&mut alone, 10))
        .within(1.1))
}

pub(crate) fn allocations(stage: &Stage) -> Result<Race<'_>> {
    let mut host = start_pair(stage)?;
    let (work, tally) = (host.service::<dyn Work>()?, host.service::<dyn Tally>()?);
    Ok(Race::new("Allocations for 512,000 small events", "in all", 3).with("Plugyard", move || {
        let count = || -> Result<_> {
            Ok(bench_contract::allocations() + work.allocations()? + tally.allocations()?)
        };
        let (before, total) = (count()?, tally.add(0, 0)?);
        for _ in 0..EVENTS / BURST {
            work.dispatch(BURST)?;
            (0..BURST).try_for_each(|n| host.cx().dispatch_on_tick(n, 1))?;
        }
        host.run_until_idle()?;
        verify(tally.add(0, 0)? - total, 2 * sum(BURST) * (EVENTS / BURST))?;
        Ok((count()? - before) as f64)
    }))
}

fn start(folder: &Path) -> Result<Host> {
    Ok(Host::builder().folder(folder).strict().start()?)
}

/// A host with one listener and the sender.
pub(crate) fn start_pair(stage: &Stage) -> Result<Host> {
    let folder = stage.listeners(1)?;
    stage.sender.put(&folder, "sender", json!({}))?;
    start(&folder)
}

fn ticks(host: &mut Host, listeners: usize) -> Result<f64> {
    heard(host, listeners, sum(EVENTS), EVENTS, |host| {
        Ok((0..EVENTS).try_for_each(|n| host.cx().dispatch_on_tick(n, 1))?)
    })
}

fn bursts(host: &mut Host) -> Result<f64> {
    let work = host.service::<dyn Work>()?;
    heard(host, 1, sum(BURST) * (EVENTS / BURST), EVENTS, |_| {
        Ok((0..EVENTS / BURST).try_for_each(|_| work.dispatch(BURST))?)
    })
}

/// Times `send`, whose `count` events are to add `due` to the total of each listener.
fn heard(
    host: &mut Host,
    listeners: usize,
    due: u64,
    count: u64,
    send: impl FnOnce(&mut Host) -> Result,
) -> Result<f64> {
    let totals = |host: &Host| -> Result<Vec<u64>> {
        (0..listeners)
            .map(|at| Ok(host.service_of::<dyn Tally>(&listener(at))?.add(0, 0)?))
            .collect()
    };
    let before = totals(host)?;
    let each = nanoseconds_each(count, || send(host))?;
    totals(host)?.iter().zip(before).try_for_each(|(after, before)| verify(after - before, due))?;
    Ok(each)
}

fn with_peers<'a>(race: Race<'a>, stage: &Stage, listeners: &str) -> Race<'a> {
    race.with("bevy_ecs", printed(stage.rust_peer("observers", &[&listeners])))
        .with("EventEmitter", printed(stage.node_peer("emitter", &[&listeners])))
        .with("ForrestJS", printed(stage.node_peer("extension", &[&listeners])))
}
