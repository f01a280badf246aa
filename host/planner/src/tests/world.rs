//! A planner, a made-up driver for it, and what has to hold whenever it has come to rest.

use std::rc::Rc;
use std::time::{Duration, Instant};

use plugyard_common::Error;
use plugyard_common::process::Exit;
use plugyard_common::status::State;
use plugyard_common::text::list;

use super::disk::{ConfigFile, Disk, Plugin};
use super::host::Host;
use crate::action::{Action, Launch, LaunchKind, Report, StatusChange};
use crate::input::{Input, Request, StatePolicy};
use crate::planner::Planner;
use crate::state::DesiredState;

/// No input of these tests needs nearly so many.
const MAX_ACTIONS: usize = 5_000;

pub(super) struct World {
    pub(super) planner: Planner,
    pub(super) disk: Disk,
    pub(super) host: Host,
    pub(super) report: Report,
    pub(super) now: Instant,
    /// What has been done, if anybody is going to read that.
    pub(super) journal: Option<Vec<String>>,
    /// How many actions it has carried out.
    pub(super) actions: usize,
    /// Spoils each action on its way, to show that the checks notice.
    pub(super) fault: fn(&mut Action),
}

impl World {
    pub(super) fn new(desired: DesiredState, mut disk: Disk) -> Self {
        let (planner, host, report) =
            (Planner::new(desired, disk.settings()), Host::default(), Report::default());
        disk.config = ConfigFile::Whole;
        let mut world = Self {
            planner,
            disk,
            host,
            report,
            now: Instant::now(),
            journal: None,
            actions: 0,
            fault: |_| {},
        };
        world.rescan();
        world
    }

    /// A host that watches these plugins, and has not booted. Each lies in a file named after it.
    pub(super) fn with(desired: DesiredState, plugins: &[Plugin]) -> Self {
        let mut disk = Disk::default();
        plugins.iter().for_each(|plugin| disk.write(plugin.id(), Some(plugin.clone())));
        Self { journal: Some(Vec::new()), ..Self::new(desired, disk) }
    }

    /// The same after boot, with an empty journal.
    pub(super) fn booted(plugins: &[Plugin]) -> Self {
        Self::booted_with(watching(), plugins)
    }

    pub(super) fn booted_with(desired: DesiredState, plugins: &[Plugin]) -> Self {
        let mut world = Self::with(desired, plugins);
        world.request(Request::Boot).unwrap();
        world.take();
        world
    }

    /// Writes these plugins over their files, and returns what is done about that.
    pub(super) fn put(&mut self, plugins: &[Plugin]) -> String {
        plugins.iter().for_each(|plugin| self.disk.write(plugin.id(), Some(plugin.clone())));
        self.rescan()
    }

    pub(super) fn set(&mut self, id: &str, value: u8) -> String {
        self.disk.values.insert(id.to_owned(), value);
        self.rescan()
    }

    pub(super) fn rescan(&mut self) -> String {
        self.send(Input::FilesChanged(None))
    }

    pub(super) fn send(&mut self, input: Input) -> String {
        assert!(self.drive(input).is_empty(), "there is a reply to no request");
        self.take()
    }

    pub(super) fn request(&mut self, request: Request) -> Result<(), Error> {
        if let Request::Reload(ids, StatePolicy::Drop) = &request {
            self.host.may_start_afresh.clone_from(ids);
        }
        let [reply] =
            self.drive(Input::Request(request)).try_into().expect("a request has one reply");
        self.host.may_start_afresh.clear();
        reply
    }

    pub(super) fn reload(&mut self, ids: &str, policy: StatePolicy) -> Result<(), Error> {
        self.request(Request::Reload(ids.split(' ').map(str::to_owned).collect(), policy))
    }

    pub(super) fn kill(&mut self, id: &str) -> String {
        self.host.running.get_mut(id).unwrap().is_dead = true;
        self.send(Input::Exited(id.to_owned(), Exit::Signal("SIGKILL")))
    }

    /// Lets this many milliseconds pass, and wakes the planner whenever it has asked for that.
    pub(super) fn pass(&mut self, millis: u64) -> String {
        let end = self.now + Duration::from_millis(millis);
        while let Some(wake) = self.planner.next_wake().filter(|wake| *wake <= end) {
            self.now = wake;
            assert!(self.drive(Input::Timeout).is_empty());
        }
        self.now = end;
        self.take()
    }

    /// In milliseconds.
    pub(super) fn next_wake(&self) -> Option<u128> {
        self.planner.next_wake().map(|wake| (wake - self.now).as_millis())
    }

    /// Each feature in the status, as `id state generation`.
    pub(super) fn status(&self) -> String {
        let each = self
            .report
            .features
            .iter()
            .map(|own| format!("{} {} {}", own.file.id(), own.state, own.generation));
        Vec::from_iter(each).join(", ")
    }

    /// Each skipped file, and the kind of its problem.
    pub(super) fn skipped(&self) -> String {
        Vec::from_iter(self.report.skipped.iter().map(|own| format!("{} {}", own.file, own.kind)))
            .join(", ")
    }

    /// The journal since the last time.
    pub(super) fn take(&mut self) -> String {
        self.journal.as_mut().map(std::mem::take).unwrap_or_default().join("\n")
    }

    fn drive(&mut self, input: Input) -> Vec<Result<(), Error>> {
        // Every feature has been at work meanwhile.
        for (id, instance) in &mut self.host.running {
            instance.count += 1;
            self.host.counts.insert(id.clone(), instance.count);
        }
        self.planner.handle(input, self.now);
        let mut replies = Vec::new();
        for _ in 0..MAX_ACTIONS {
            let Some(mut action) = self.planner.next_action(self.now) else {
                self.check();
                return replies;
            };
            self.actions += 1;
            (self.fault)(&mut action);
            if let Some(journal) = &mut self.journal {
                journal.extend(describe(&action));
            }
            match &action {
                Action::Reply(reply) => replies.push(reply.clone()),
                Action::Publish(report) => self.report = report.clone(),
                _ => {}
            }
            if let Some(outcome) = self.host.perform(action, &mut self.disk) {
                self.planner.handle(Input::Outcome(outcome), self.now);
            }
        }
        panic!("it does not come to rest");
    }

    fn check(&self) {
        assert!(self.host.is_at_rest());
        assert!(
            self.planner.next_wake().is_none_or(|wake| wake > self.now),
            "it does not come to rest"
        );
        let shown = self.report.features.iter().filter(|own| own.state == State::Running);
        assert!(shown.map(|own| own.file.id()).eq(self.host.running.keys()), "the status is wrong");
        let order = self.planner.query().running();
        let place = |id: &String| order.iter().position(|own| own == id);
        for (id, instance) in &self.host.running {
            let manifest = &instance.launch.file.manifest;
            for edge in
                manifest.required().filter(|edge| instance.launch.dependencies.contains(&edge.id))
            {
                let is_met = self
                    .host
                    .running
                    .get(&edge.id)
                    .is_some_and(|own| manifest.accepts(edge, &own.launch.file.manifest));
                assert!(is_met, "{id} runs without its dependency {edge}");
                assert!(place(&edge.id) < place(id), "{id} would be stopped after {edge}");
            }
            let holders = instance.launch.state.as_ref().map_or(1, Rc::strong_count);
            assert_eq!(holders, 1, "the planner still holds the state that {id} has taken over");
            assert!(!instance.is_dead, "{id} is dead, and has not been stopped");
        }
    }
}

pub(super) fn watching() -> DesiredState {
    DesiredState { watches: true, max_restarts: 3, ..DesiredState::default() }
}

/// The actions that change anything or tell anybody, each as one line.
fn describe(action: &Action) -> Option<String> {
    let launch = |launch: &Launch| match (launch.kind, &launch.state) {
        (LaunchKind::Restore, _) => format!("old {}", launch.file.manifest),
        (_, Some(_)) => format!("{} with state", launch.file.manifest),
        (_, None) => launch.file.manifest.to_string(),
    };
    Some(match action {
        Action::Load(builds) => format!("load {}", list(builds.iter().map(|(file, _)| file.id()))),
        Action::Stop(ids) => format!("stop {}", list(ids)),
        Action::Suspend(ids, _) => format!("suspend {}", list(ids)),
        Action::SetUp(launches) => format!("set up {}", list(launches.iter().map(launch))),
        Action::Abort => "abort".to_owned(),
        Action::Environments(layout) => format!("environments {}", list(layout.keys())),
        Action::Status(StatusChange::Failed(id, problem)) => format!("status of {id}: {problem}"),
        Action::Status(StatusChange::Recovered(id, problem)) => {
            format!("status of {id}: no longer {problem}")
        }
        Action::Log(notice) => format!("> {}", notice.to_string().replace('\n', " / ")),
        _ => return None,
    })
}
