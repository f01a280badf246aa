//! Async methods, handlers and futures: who can await them, and how a call ends.

use std::cell::RefCell;
use std::rc::Rc;
use std::thread;
use std::time::Duration;

use plugyard::Embedder;
use plugyard::testing::{Kit, TestHost};
use plugyard_api::prelude::*;

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

#[service]
trait Prices {
    async fn quote(&self, item: &str, seconds: u64) -> Result<u64>;
    async fn quotes(&mut self, cx: &Cx) -> (String, u64);
    fn is_open(&self) -> bool;
    /// Takes the name that the variant of `is_open` would have.
    fn is_open_async(&self) -> u8;
    fn close(&mut self);
}

const TAX: Hook<u64, u64> = Hook::new("shop.tax");

#[derive(Default)]
struct Shop {
    quotes: u64,
    is_closed: bool,
}

#[plugin(id = "shop", provides(Prices))]
impl Feature for Shop {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        TAX.handle_async(cx, async |this: This<Self>, cents: u64| {
            this.sleep(SECOND).await;
            Ok(cents + 1)
        })
        .and_then(|_| TAX.priority(1).handle(cx, |_: &mut Self, _, cents| Ok(cents * 2)))
        .and_then(|_| {
            TAX.handle_with_task(cx, |_: &mut Self, _, cents| {
                Ok(Task::thread(move |_| Ok(cents + 10)))
            })
        })?;
        TAX.declare(cx)?;
        Ok(Self::default())
    }
}

impl Prices for Shop {
    async fn quote(this: This<Self>, item: &str, seconds: u64) -> Result<u64> {
        this.sleep(Duration::from_secs(seconds)).await;
        this.update(|shop| shop.quotes += 1)?;
        match item {
            "nested" => Ok(this.update(|_| this.update(|_| 0))??),
            "taxed" => Ok(TAX.waterfall_async(&this, &100).await?),
            _ => Ok(item.len() as u64),
        }
    }

    async fn quotes(this: This<Self>, cx: &Cx) -> (String, u64) {
        (cx.id().to_owned(), this.update(|shop| shop.quotes).unwrap())
    }

    fn is_open(&self) -> bool {
        !self.is_closed
    }

    fn is_open_async(&self) -> u8 {
        7
    }

    fn close(&mut self) {
        self.is_closed = true;
    }
}

fn shop() -> (TestHost<Shop>, PricesClient) {
    let test = Kit::<Shop>::new().start().unwrap();
    let prices = test.service::<dyn Prices>().unwrap();
    (test, prices)
}

#[test]
fn calls_overlap_and_the_feature_answers_others_meanwhile() -> Result {
    let (mut test, prices) = shop();
    let calls = [3, 1, 2].map(|seconds| test.spawn(prices.quote("tea", seconds)).unwrap());
    let shop = test.feature("shop");
    assert_eq!((shop.calls_answering, shop.futures, shop.calls_awaiting), (3, 3, 0));
    test.block_on(prices.close_async())??;
    assert_eq!((prices.is_open()?, prices.is_open_async()?), (false, 7));
    test.advance(2 * SECOND)?;
    assert_eq!(calls.each_ref().map(|call| call.take()), [None, Some(Ok(3)), Some(Ok(3))]);
    assert_eq!(test.block_on(prices.quotes())??, ("shop".to_owned(), 2));
    Ok(())
}

#[test]
fn a_test_that_blocks_has_the_clock_moved_past_the_sleeps_of_its_call() -> Result {
    let (mut test, prices) = shop();
    assert_eq!(test.block_on(prices.quote("tea", 3_600))??, 3);
    assert_eq!(test.call("shop", "quote", &json!(["milk", 3_600]))?, 4);
    assert_eq!(prices.quote("taxed", 3_600).wait()?, 211);
    let from_thread = prices.for_threads();
    assert_eq!(test.in_thread(move || from_thread.quote("bread", 3_600).wait())??, 5);
    Ok(())
}

#[test]
fn a_call_that_is_dropped_or_past_its_deadline_is_cancelled() -> Result {
    let (mut test, prices) = shop();
    drop(prices.quote("never started", 0));
    drop(test.spawn(prices.quote("dropped", 2))?);
    let late = test.spawn(prices.quote("late", 2).timeout(SECOND))?;
    test.advance(5 * SECOND)?;
    let error = late.take().unwrap().unwrap_err();
    assert_eq!(
        (error.kind(), &*error.to_string()),
        (ErrorKind::TimedOut, "`Prices.quote` was not answered within 1s")
    );
    assert_eq!((test.with_feature(|shop, _| shop.quotes), test.feature("shop").futures), (0, 0));
    Ok(())
}

#[test]
fn a_future_cannot_borrow_its_feature_twice() {
    let (_test, prices) = shop();
    let error = prices.quote("nested", 0).wait().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Busy);
    assert_has(error, ["shop failed in Prices.quote: shop is in the middle of a call"]);
}

#[test]
fn a_call_that_outlives_its_host_fails() {
    let (test, prices) = shop();
    let mut started = prices.quote("tea", u64::MAX).timeout(Duration::MAX);
    let waker = &mut std::task::Context::from_waker(std::task::Waker::noop());
    assert!(std::pin::Pin::new(&mut started).poll(waker).is_pending());
    drop(test);
    for call in [started, prices.quote("tea", 0)] {
        assert_eq!(call.wait().unwrap_err().kind(), ErrorKind::Unavailable);
    }
}

#[test]
fn each_way_of_firing_a_hook_takes_handlers_of_every_kind() -> Result {
    let (mut test, _) = shop();
    let (cx, handle) = test.with_feature(|_, cx| (cx.clone(), cx.handle()));
    assert_eq!(test.block_on(TAX.serie_async(&cx, &5))??, [10, 6, 15]);
    assert_eq!(test.block_on(TAX.parallel_async(&handle, &5))??, [10, 6, 15]);
    assert_eq!((TAX.parallel(&cx, &5)?, TAX.waterfall(&cx, &5)?), (vec![10, 6, 15], 21));
    assert_eq!(TAX.sync(&cx, &5)?, [10]);
    assert_eq!(test.in_thread(move || TAX.waterfall(&handle, &5))??, 21);
    let by_the_program = TAX.serie_async(test.cx(), &5);
    assert_eq!(test.block_on(by_the_program)??, [10, 6, 15]);
    let undeclared = Hook::<u64, u64>::new("other").serie_async(&cx, &5);
    assert_has(test.block_on(undeclared)?.unwrap_err(), ["has not declared the hook `other`"]);
    Ok(())
}

#[test]
fn a_caller_that_blocks_can_call_a_handler_that_has_become_async() -> Result {
    let (mut test, _) = shop();
    let double = async |this: This<Shop>, number: u64| {
        this.sleep(SECOND).await;
        Ok(2 * number)
    };
    let handler = test.with_feature(|_, cx| Handler::new_async(cx, "double", double))?;
    let handle = test.cx().handle();
    assert_eq!(handler.call(test.cx(), &1)?, 2);
    assert_eq!(test.in_thread(move || handler.call(&handle, &2))??, 4);
    Ok(())
}

#[test]
fn a_callback_gets_the_result_of_an_async_method() -> Result {
    let ((mut test, prices), seen) = (shop(), Rc::new(RefCell::new(Vec::new())));
    let own = seen.clone();
    prices.quote_then("tea", 1, move |_: &mut Embedder, _, cents| {
        own.borrow_mut().push(cents?);
        Ok(())
    })?;
    test.advance(SECOND / 2)?;
    assert!(seen.borrow().is_empty());
    test.advance(SECOND / 2)?;
    assert_eq!(*seen.borrow(), [3]);
    Ok(())
}

#[test]
fn calls_that_block_on_each_other_for_ever_get_an_error() -> Result {
    let (mut test, _) = shop();
    let recurse = async |this: This<Shop>, ()| {
        let own: Handler<(), ()> = this.context().get("own")?;
        Ok(own.call_async(&this, &()).wait()?)
    };
    let handler = test.with_feature(|_, cx| Handler::new_async(cx, "recurse", recurse))?;
    test.cx().context().set("own", handler)?;
    assert_has(handler.call(test.cx(), &()).unwrap_err(), ["calls nest more than 128 deep"]);
    Ok(())
}

#[test]
fn a_callback_that_always_makes_another_call_does_not_hold_a_stop_up() -> Result {
    fn again(prices: PricesClient) -> Result {
        Ok(prices.clone().quotes_then(move |_: &mut Shop, _, _| again(prices))?)
    }
    let setup = |cx: &mut Setup<Shop>| again(cx.service::<dyn Prices>()?).map(|()| Shop::default());
    let mut host = Host::builder().feature_with(setup).stop_timeout(Duration::MAX).start()?;
    host.pump(Duration::from_millis(1))?;
    host.disable("shop")?;
    assert_eq!(host.feature("shop").state, State::Disabled);
    Ok(())
}

#[test]
fn calls_past_the_limit_are_refused_at_once_and_the_others_go_on() -> Result {
    let (mut test, prices) = shop();
    let mut calls = Vec::from_iter((0..65_536).map(|_| prices.close_async()));
    let waker = &mut std::task::Context::from_waker(std::task::Waker::noop());
    assert!(calls.iter_mut().all(|call| std::pin::Pin::new(call).poll(waker).is_pending()));
    let error = test.block_on(prices.close_async())?.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::QueueFull);
    assert_has(error, ["the host may have 65536 in flight"]);
    test.block_on(calls.pop().unwrap())??;
    Ok(test.block_on(prices.close_async())??)
}

#[test]
fn a_panic_or_an_error_fails_its_own_call_and_a_failed_run_stops_the_feature() {
    let yard =
        Yard::new([waiter("a").tag("a").on("run", "await end; fail").on("background", "panic")]);
    let mut host = yard.host();
    let slow = host.service::<dyn Slow>().unwrap();
    let other = slow.for_threads();
    let other = thread::spawn(move || other.perform("note waits; await go").wait());
    host.pump_until(|_| yard.has_noted("a:waits"));
    let error = host.block_on(slow.perform("sleep 1; panic")).unwrap().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Panicked);
    assert_has(error, ["a failed in Slow.perform: panicked at", "as told"]);
    assert_has(slow.perform("fail").wait().unwrap_err(), ["a failed in Slow.perform: it gives up"]);
    yard.note("go");
    host.pump_until(|_| other.is_finished());
    assert_eq!((other.join().unwrap().unwrap(), host.feature("a").panics), ("a".into(), 2));
    yard.note("end");
    host.pump_until(|host| host.feature("a").state == State::Failed);
}

#[test]
fn boot_awaits_the_handlers_of_a_parallel_phase_side_by_side_and_once_awaits_every_future() {
    let a = waiter("a").on("init", "note x; await b:y").on("background", "sleep 30; note last");
    let yard =
        Yard::new([a, waiter("b").on("init", "note y; await a:x"), waiter("c").on("init", "fail")]);
    let log = yard.cli("run plugins --once").exited(0).stderr;
    assert_has(log, ["running a and b", "c failed in INIT_FEATURES: it gives up"]);
    assert!(yard.has_noted("a:last"));
}

/// `a` runs in the host, and calls `b` under the name `to`.
fn calls_work_cancel_and_time_out(yard: &Yard, host: &Process, to: &str) {
    #[cfg(unix)]
    let threads = host.figure("Threads");
    assert_eq!(host.perform("a", &format!("call {to}; sleep 1")), "b");
    assert_eq!(host.perform("a", &format!("task {to}; sleep 1")), "b");
    let relay = json!({"feature": "a", "method": "relay", "arguments": [to, "sleep 1"]});
    assert_eq!(host.rpc("call", relay), "b");
    assert_has(
        host.perform("a", &format!("call {to}; panic")),
        ["b failed in Slow.perform: panicked"],
    );
    assert_has(
        host.perform("a", &format!("hurry {to}; guard gone; linger")),
        ["`Slow.perform`", "within 200ms"],
    );
    yard.wait_for("b:gone");

    thread::scope(|scope| {
        let call = || host.perform("a", &format!("call {to}; count; await all"));
        let calls = Vec::from_iter((0..50).map(|_| scope.spawn(call)));
        yard.wait_for("b:50");
        assert_eq!(host.feature("a")["calls_awaiting"], 50);
        assert_has(
            Output::of(yard.command("status --control").arg(&host.socket)).stdout,
            ["in flight in a: calls answering 50"],
        );
        // Each client of the control socket has a thread.
        #[cfg(unix)]
        assert!(host.figure("Threads") < threads + 50 + 10);
        yard.note("all");
        calls.into_iter().for_each(|call| assert_eq!(call.join().unwrap(), "b"));
    });
}

#[test]
fn calls_are_awaited_in_one_process_and_under_isolation() {
    for flags in ["", " --isolate b", " --isolate a --isolate b"] {
        let yard = Yard::new([waiter("a").uses("b"), waiter("b").tag("b")]);
        let host = yard.spawn(yard.command(&format!("run plugins{flags}"))).booted();
        if flags.contains("isolate a") {
            assert_eq!(host.perform("a", "task b; sleep 1"), "b");
        } else {
            calls_work_cancel_and_time_out(&yard, &host, "b");
        }
    }
}

fn two_environments() -> Yard {
    Yard::new([
        waiter("a").requires("b").on("setup", "reach x"),
        waiter("b").tag("b").lives_in("x"),
    ])
}

#[test]
fn calls_are_awaited_in_a_forked_environment() {
    let yard = two_environments();
    let host = yard.spawn(yard.command("run plugins --mode forked")).booted();
    calls_work_cancel_and_time_out(&yard, &host, "x");
    assert_has(
        yard.cli("describe").stdout,
        ["call b Slow.perform(steps: String) -> String async remote in x"],
    );
    assert_eq!(yard.cli("call b perform [\"sleep\\u00201\"]").exited(0).json(), "b");
}

#[test]
#[cfg(unix)]
fn calls_are_awaited_over_nats() {
    let yard = two_environments();
    let server = NatsServer::start(&yard, "-1");
    let _x = yard.spawn(server.host(&yard, "x")).booted();
    calls_work_cancel_and_time_out(&yard, &yard.spawn(server.host(&yard, "main")).booted(), "x");
}

#[test]
fn a_call_ends_with_the_process_that_was_answering_it_even_if_the_main_thread_waits_for_it() {
    let yard = Yard::new([waiter("a").requires("?b").on("connect", "b"), waiter("b")]);
    let host = yard.spawn(yard.command("run plugins --isolate b")).booted();
    let child = host.child_of("b", None);
    thread::scope(|scope| {
        let awaited = scope.spawn(|| host.perform("b", "note first; linger"));
        yard.wait_for("b:first");
        let relay =
            json!({"feature": "a", "method": "relay", "arguments": ["b", "note second; linger"]});
        let blocked = scope.spawn(|| host.rpc("call", relay));
        yard.wait_for("b:second");
        kill_process(child, Signal::KILL).unwrap();
        assert_has(
            awaited.join().unwrap(),
            [
                "b failed in Slow.perform: its process",
                if cfg!(windows) { "137" } else { "SIGKILL" },
            ],
        );
        assert_eq!(blocked.join().unwrap(), Value::Null);
    });
}

#[test]
fn a_future_that_keeps_an_isolated_process_busy_still_gives_its_answer() {
    let yard = Yard::new([waiter("b").tag("b")]);
    yard.write("plugyard.toml", "isolate = ['b']\nisolate-timeout = 0.2");
    let host = yard.run();
    thread::scope(|scope| {
        let call = scope.spawn(|| host.perform("b", "block go; sleep 1"));
        host.wait_for_log("so the host goes on without it");
        yard.note("go");
        assert_eq!(call.join().unwrap(), "b");
    });
}

#[test]
#[cfg(unix)]
fn a_page_makes_its_next_call_while_an_async_one_is_waiting() {
    let module = "export async function setup(cx) {
        const [near, far] = ['a', 'b'].map((id) => cx.service(id, 'Slow'));
        const tags = [near.perform('await b:second'), far.perform('note second; await a:third'), near.perform('note third')];
        cx.root.append((await Promise.all(tags)).join(' '));
    }";
    let page = probe("page").module("page", "window", module);
    let yard = Yard::new([waiter("a").tag("a"), waiter("b").tag("b").lives_in("x"), page]);
    let host = yard.run();
    yard.browse("shows", &host, json!({"link": host.link("`page`"), "text": "a b a"}));
}

#[test]
#[cfg(unix)]
fn the_dashboard_calls_an_async_method_and_shows_the_call_in_flight() {
    let yard = Yard::new([waiter("a").tag("done")]);
    let host = yard.spawn(yard.command("run plugins --dashboard")).booted();
    yard.browse("waiting", &host, json!({"link": host.link("dashboard")}));
}

#[test]
fn a_command_that_is_interrupted_cancels_its_call() {
    let yard = two_environments();
    let _host = yard.run();
    for id in ["a", "b"] {
        let mut call = yard.command(&format!("call {id} perform"));
        call.arg(r#"["guard dropped; note waits; linger"]"#);
        let call = yard.spawn(call);
        yard.wait_for(&format!("{id}:waits"));
        let interrupted = std::time::Instant::now();
        drop(call);
        yard.wait_for(&format!("{id}:dropped"));
        assert!(interrupted.elapsed() < 50 * SECOND, "the call has only run out of time");
    }
}

#[test]
fn a_setup_that_uses_tokio_is_told_to_enter_the_runtime() {
    let yard = Yard::new([waiter("a").on("setup", "spawn"), waiter("b").on("setup", "enter")]);
    let host = yard.host();
    assert_eq!(host.running(), "b");
    assert_has(host.reason("a"), ["first enter the runtime that `cx.tokio()` gives"]);
}

#[events]
trait Tolls {
    fn on_toll(&mut self);
}

#[service]
trait Bell {
    fn ring(&self, cx: &Cx) -> Result;
    async fn ring_later(&self) -> Result;
    fn heard(&self) -> u32;
}

struct Tower(u32);

#[plugin(id = "tower", provides(Bell), emits(Tolls), listens(Tolls))]
impl Feature for Tower {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self(0))
    }
}

impl Tolls for Tower {
    fn on_toll(&mut self) {
        self.0 += 1;
    }
}

impl Bell for Tower {
    /// It rings more often than one turn of the main loop delivers.
    fn ring(&self, cx: &Cx) -> Result {
        Ok((0..3_000).try_for_each(|_| cx.dispatch_on_toll())?)
    }

    async fn ring_later(this: This<Self>) -> Result {
        this.sleep(Duration::ZERO).await;
        Ok((0..3_000).try_for_each(|_| this.dispatch_on_toll())?)
    }

    fn heard(&self) -> u32 {
        self.0
    }
}

#[test]
fn a_call_sees_the_events_of_the_calls_that_were_answered_before_it() {
    let mut test = Kit::<Tower>::new().start().unwrap();
    let bell = test.service::<dyn Bell>().unwrap().for_threads();
    let heard = test.in_thread(move || {
        bell.ring()?;
        let first = bell.heard()?;
        bell.ring_later().wait()?;
        Ok::<_, plugyard::Error>([first, bell.heard()?])
    });
    assert_eq!(heard.unwrap(), Ok([3_000, 6_000]));
}
