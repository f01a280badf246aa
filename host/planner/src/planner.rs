//! The state machine's front: inputs in, actions out.

use std::mem::take;
use std::rc::Rc;
use std::time::Instant;

use plugyard_common::Error;
use plugyard_common::catalog::PluginFile;

use crate::action::{Action, Actions, ScanOrder};
use crate::alarms::Alarms;
use crate::candidates::Planned;
use crate::config::{Origin, Settings};
use crate::feature::FeatureState;
use crate::input::{Input, Outcome, Request};
use crate::query::Query;
use crate::reconcile::{Occasion, Reconciliation};
use crate::report::Reporter;
use crate::request::Expectation;
use crate::resolve::check_names;
use crate::retry::Trigger;
use crate::state::{DesiredState, HostPhase, PlannerState};

/// Decides what one host runs.
///
/// After each [`handle`](Self::handle), the driver calls [`next_action`](Self::next_action) until it
/// gives `None`. It passes the outcome of an action to `handle` before it asks for the next.
#[derive(Debug)]
pub struct Planner {
    state: PlannerState,
    /// The plan of the latest reconciliation.
    planned: Planned,
    reporter: Reporter,
    alarms: Alarms,
    due: Due,
    reconciliation: Option<Reconciliation>,
    actions: Actions,
    strict_failure: Option<Error>,
}

/// What is left to do, in the order in which it is done.
#[derive(Debug, Default)]
struct Due {
    scan: bool,
    request: Option<Request>,
    reconciliation: bool,
    occasion: Occasion,
    unload: bool,
    reply: Option<Expectation>,
}

impl Planner {
    /// A planner that starts nothing until it is asked to boot.
    pub fn new(desired: DesiredState, settings: Settings) -> Self {
        let (planned, reporter, alarms, due, reconciliation, actions, strict_failure) =
            Default::default();
        let state = PlannerState::new(desired, settings);
        Self { state, planned, reporter, alarms, due, reconciliation, actions, strict_failure }
    }

    /// Takes in what has happened at `now`.
    pub fn handle(&mut self, input: Input, now: Instant) {
        let Self { state, alarms, due, actions, .. } = self;
        match input {
            Input::Request(request) => {
                due.scan |= !matches!(request, Request::Boot | Request::Disable(_));
                due.request = Some(request);
            }
            Input::FilesChanged(build_time) => {
                (due.scan, due.occasion.build_time) = (true, build_time)
            }
            Input::RunFailed(id, error) => {
                state.features.entry(&id).on_run_failed(&error);
                due.reconciliation = true;
            }
            Input::Exited(id, exit) => {
                state.features.entry(&id).on_exit(&exit, state.desired.max_restarts, now);
                due.reconciliation = true;
            }
            Input::Timeout => self.on_timeout(now),
            Input::Refresh => {
                due.scan |= state.desired.watches && !state.folders.unsettled.is_empty();
                due.unload = true;
            }
            Input::Outcome(Outcome::Scanned(scan)) => {
                alarms.on_scan(&scan, now);
                due.reconciliation |= state.on_scan(*scan, now, actions);
            }
            Input::Outcome(Outcome::Unloaded(left)) => alarms.unload.set_if(left > 0, now),
            Input::Outcome(outcome) => {
                let reconciliation = self.reconciliation.as_mut().expect("no action is waiting");
                reconciliation.on_outcome(outcome, state, now, actions);
            }
        }
    }

    /// The next order, or `None` if there is nothing to do until the next input.
    pub fn next_action(&mut self, now: Instant) -> Option<Action> {
        while self.actions.is_empty() && self.advance(now) {}
        self.actions.pop_front()
    }

    /// When it wants an `Input::Timeout`.
    pub fn next_wake(&self) -> Option<Instant> {
        self.alarms.next()
    }

    /// Why a strict host is to end, if it is.
    pub fn strict_failure(&self) -> Option<&Error> {
        self.strict_failure.as_ref()
    }

    /// Refuses what is plainly a mistake in the options. Call this after the first scan.
    pub fn check_options(&self) -> Result<(), Error> {
        let PlannerState { desired, folders, .. } = &self.state;
        check_names(&folders.catalog.plugins, desired.named.iter().chain(&desired.isolated))?;
        // A file may well have settings for a plugin that is yet to come. A flag is for now.
        let mut unknown = folders.settings.unknown_features(&self.state.known_ids()).into_iter();
        let mistake = unknown.find(|(origin, _)| desired.is_strict || **origin == Origin::Flag);
        mistake.map_or(Ok(()), |(_, error)| Err(error))
    }

    /// Answers questions about the latest plan.
    pub fn query(&self) -> Query<'_> {
        Query { state: &self.state, planned: &self.planned }
    }

    /// The builds that a boot would start, by id.
    pub fn preview(&mut self, now: Instant) -> Vec<Rc<PluginFile>> {
        let planned = Planned::new(&mut self.state, now, &mut Actions::new());
        let mut files: Vec<_> = planned.chosen().map(|build| build.file.clone()).collect();
        files.sort_by(|a, b| a.id().cmp(b.id()));
        files
    }

    /// Does the next thing that is due. Returns whether there was any.
    fn advance(&mut self, now: Instant) -> bool {
        let Self { state, due, actions, reporter, .. } = self;
        if let Some(done) = self.reconciliation.take_if(|own| own.is_done()) {
            self.planned = done.planned;
            reporter.publish(state, &self.planned, actions);
            self.alarms.unload.reset();
            due.unload = true;
        } else if let Some(reconciliation) = &mut self.reconciliation {
            reconciliation.advance(state, now, actions);
        } else if take(&mut due.scan) {
            actions.push_back(Action::Scan(ScanOrder {
                unsettled: state.folders.unsettled.iter().cloned().collect(),
                running: state.features.all_running().map(|own| own.launch.file.clone()).collect(),
                settings: state.folders.settings.clone(),
            }));
        } else if let Some(request) = due.request.take() {
            if let Err(error) = self.begin_request(request, now) {
                self.actions.push_back(Action::Reply(Err(error)));
            }
        } else if take(&mut due.reconciliation) && state.phase != HostPhase::Preparing {
            self.reconciliation = Some(Reconciliation::begin(state, None, due.occasion, actions));
        } else if take(&mut due.unload) {
            actions.push_back(Action::Unload);
        } else if let Some(expectation) = due.reply.take() {
            actions.push_back(Action::Reply(expectation.check(state, reporter)));
            state.features.iter_mut().for_each(|(_, feature)| feature.reload = None);
            state.phase = HostPhase::Running;
        } else {
            self.come_to_rest(now);
            return false;
        }
        true
    }

    fn begin_request(&mut self, request: Request, now: Instant) -> Result<(), Error> {
        let Self { state, due, actions, .. } = self;
        let expectation = Expectation::of(request, state, actions)?;
        if state.phase == HostPhase::Booting {
            let mut first = Planned::new(state, now, actions);
            first.layout_error.take().map_or(Ok(()), Err)?;
            self.reconciliation =
                Some(Reconciliation::begin(state, Some(first), due.occasion, actions));
        }
        (due.reconciliation, due.reply) = (self.reconciliation.is_none(), Some(expectation));
        Ok(())
    }

    fn on_timeout(&mut self, now: Instant) {
        let Self { state, alarms, due, .. } = self;
        for (_, feature) in state.features.iter_mut() {
            if matches!(&feature.state, FeatureState::Restarting(restart) if restart.at <= now) {
                (feature.state, due.reconciliation) = (FeatureState::Stopped, true);
            }
        }
        if alarms.retry.has_rung(now) {
            state.features.retry(Trigger::Time);
            (due.reconciliation, due.occasion.is_timed_retry) = (true, true);
        }
        due.scan |= alarms.is_time_to_scan(now);
        due.unload |= alarms.unload.has_rung(now);
    }

    fn come_to_rest(&mut self, now: Instant) {
        self.due.occasion = Occasion::default();
        self.alarms.update(&self.state, now);
        let failure = self.reporter.strict_failure(&self.state);
        let is_time = self.alarms.is_time_to_fail(failure.is_some(), &self.state, now);
        self.strict_failure = failure.filter(|_| is_time);
    }
}
