//! A host inside a program.

use std::sync::mpsc;
use std::time::Duration;

use plugyard::Flow;
use plugyard_api::prelude::*;

use crate::support::*;

/// A service of the program's own.
struct Own(mpsc::Sender<String>);

#[plugin(id = "own", version = "1.0.0", tier = service, provides(Ask))]
impl Feature for Own {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Err("the embedder makes it".into())
    }
}

impl Ask for Own {
    fn ask(&mut self, _: &Cx, name: &str) -> Result<String> {
        self.0.send(name.to_owned())?;
        Ok(String::new())
    }

    fn count(&self) -> u64 {
        0
    }
}

#[test]
fn a_library_calls_a_service_that_is_linked_into_the_program() {
    let yard = Yard::new([probe("a").uses("own").on("setup", "call own hello")]);
    let (sender, asked) = mpsc::channel();
    let host = yard.builder().feature_with(move |_| Ok(Own(sender.clone()))).start().unwrap();
    assert_eq!((host.running(), asked.try_recv()), ("a own".to_owned(), Ok("hello".to_owned())));
}

#[test]
fn one_source_runs_as_a_library_and_linked() {
    let yard = Yard::new([]);
    yard.write("clean.so", built("clean_urls"));
    for host in [yard.host(), Host::builder().feature::<clean_urls::CleanUrls>().start().unwrap()] {
        let hook = Hook::<String, String>::new("links.clean_url");
        hook.declare(host.cx()).unwrap();
        assert_eq!(
            hook.waterfall(host.cx(), &"http://a/?utm_x=1".to_owned()),
            Ok("http://a/".to_owned())
        );
    }
}

#[test]
fn a_pump_returns_within_its_budget_even_if_the_work_never_ends() {
    let yard = Yard::new([probe("a").on("_again", "dispatch _again; count")]);
    let mut host = yard.host();
    assert_eq!(host.pump(Duration::ZERO), Ok(Flow::Idle(None)));
    host.signal("_again");
    assert_eq!(host.call("a", "count", &json!([])), Ok(json!(1024)));
    assert_eq!(host.pump(Duration::ZERO), Ok(Flow::Busy));
    assert_eq!(host.call("a", "count", &json!([])), Ok(json!(1025)));
    host.controller().shutdown();
    assert_eq!(host.pump(Duration::MAX), Ok(Flow::Exit));
}

#[test]
fn a_loop_of_the_programs_own_is_woken_by_threads_and_files_and_told_of_timers() {
    let yard =
        Yard::new([probe("a").on("run", "await go; dispatch E").on("E", "after 100000 later")]);
    let (wake, woken) = mpsc::channel();
    let mut host =
        yard.builder().watch().on_wake(move || wake.send(()).unwrap_or_default()).start().unwrap();
    let mut pump_when_woken_until = |line| loop {
        woken.recv_timeout(Duration::from_secs(60)).unwrap();
        let flow = host.pump(Duration::MAX).unwrap();
        if yard.has_noted(line) {
            break flow;
        }
    };
    yard.note("go");
    assert!(matches!(pump_when_woken_until("a:E"), Flow::Idle(Some(_))));
    yard.put(probe("b"));
    pump_when_woken_until("b:setup");
}

#[test]
fn handles_that_outlive_the_host_fail() {
    let host = Yard::new([probe("a")]).host();
    let (client, handle, controller) = (host.client("a"), host.cx().handle(), host.controller());
    assert_eq!(
        client.for_threads().count(),
        Ok(0),
        "a handle for other threads works on this one too"
    );
    drop(host);
    assert_eq!(client.count().unwrap_err().kind(), ErrorKind::Unavailable);
    let elsewhere =
        std::thread::spawn(move || [handle.dispatch_on_signal("E"), controller.with_host(|_| {})]);
    assert_eq!(
        elsewhere.join().unwrap().map(|outcome| outcome.unwrap_err().kind()),
        [ErrorKind::Unavailable; 2]
    );
}

#[events]
trait Relay {
    fn on_hop(&mut self, cx: &Cx, left: u32, note: &str);
}

struct Relayer(u64);

#[plugin(id = "relayer", version = "1.0.0", listens(Relay), provides(Ask))]
impl Feature for Relayer {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self(0))
    }
}

impl Relay for Relayer {
    fn on_hop(&mut self, cx: &Cx, left: u32, note: &str) {
        self.0 += 1;
        left.checked_sub(1).inspect(|&left| cx.dispatch_on_hop(left, note).unwrap());
    }
}

impl Ask for Relayer {
    fn ask(&mut self, _: &Cx, _: &str) -> Result<String> {
        Ok(String::new())
    }

    fn count(&self) -> u64 {
        self.0
    }
}

/// The feature is linked, so that one allocator sees both sides.
#[test]
fn a_steady_stream_of_small_events_and_calls_allocates_nothing() {
    let host = Host::builder().feature::<Relayer>().watchdog(Duration::MAX).start().unwrap();
    let relayer = host.client("relayer");
    let stream = |round: u64| {
        host.cx().dispatch_on_hop(99, "a short note").unwrap();
        assert_eq!(relayer.count(), Ok(100 * round));
    };
    stream(1);
    assert_eq!(allocation_counter::measure(|| (2..100).for_each(stream)).count_total, 0);
}

/// Runs a closure as it is encoded.
#[derive(serde::Deserialize)]
struct Trap {
    #[serde(skip)]
    spring: Option<Box<dyn Fn()>>,
}

impl serde::Serialize for Trap {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.spring.iter().for_each(|spring| spring());
        serde::ser::SerializeStruct::end(serializer.serialize_struct("Trap", 0)?)
    }
}

#[events]
trait Traps {
    fn on_trap(&mut self, trap: &Trap);
}

struct Trapper;

#[plugin(id = "trapper", version = "1.0.0", emits(Traps))]
impl Feature for Trapper {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self)
    }
}

#[test]
fn a_feature_that_is_stopped_while_it_dispatches_leaves_no_callback_behind() {
    let (sender, given) = mpsc::channel();
    let builder = Host::builder().feature_with(move |cx| {
        sender.send(cx.clone()).or(Err("the test is over")).map(|()| Trapper).map_err(Into::into)
    });
    let host = std::cell::RefCell::new(builder.start().unwrap());
    let trap =
        Trap { spring: Some(Box::new(move || host.borrow_mut().disable("trapper").unwrap())) };
    let outcome = given.recv().unwrap().dispatch_on_trap_then(&trap, |_: &mut Trapper, _| Ok(()));
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Unavailable);
}

#[events]
trait Alarms {
    fn on_alarm(&mut self, level: u8) -> Result;
}

struct Ear(mpsc::Sender<u8>);

#[plugin(id = "ear", version = "1.0.0", listens(Alarms))]
impl Feature for Ear {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        Err(cx.every(Duration::ZERO, |_: &mut Self, _| Ok(())).unwrap_err().into())
    }
}

impl Alarms for Ear {
    fn on_alarm(&mut self, level: u8) -> Result {
        Ok(self.0.send(level)?)
    }
}

#[test]
fn the_program_hears_events_and_a_listener_may_return_an_error() {
    let (sender, heard) = mpsc::channel();
    let mut host = Host::builder().feature_with(move |_| Ok(Ear(sender.clone()))).start().unwrap();
    host.emit("on_alarm", &json!([3])).unwrap();
    assert_eq!(heard.try_recv(), Ok(3));
    drop(heard);
    assert_has(host.emit("on_alarm", &json!([4])).unwrap_err(), ["ear", "closed channel"]);
    let status = host.status().features.remove(0);
    assert_has(status.last_error.unwrap(), ["Alarms.on_alarm", "closed channel"]);
    assert_eq!((status.state, status.panics), (plugyard::State::Running, 0));
}

#[test]
fn a_timer_that_would_spin_or_is_for_another_feature_is_refused() {
    assert_has(Host::builder().feature::<Ear>().strict().start().unwrap_err(), ["period of zero"]);
    let host = Host::builder().start().unwrap();
    let stray = host.cx().after(Duration::ZERO, |_: &mut Ear, _| Ok(()));
    assert_has(stray.unwrap_err(), ["takes `&mut plugyard::", "Embedder`, not `&mut suite::"]);
    assert_has(host.service::<dyn Ask>().unwrap_err(), ["no running feature has the service"]);
}
