//! Events and calls in JSON, for callers without a contract crate: an operator, a page or a test.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Select};
use plugyard_abi::{Buffer, Status};
use plugyard_common::text::{list, suggest};
use plugyard_common::{Error, error, json};
use plugyard_planner::resolve::Location;
use plugyard_protocol::messages::Signature;
use plugyard_protocol::{Encoder, MAX_PAYLOAD, Shape, check};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::call::{Call, CallId, Caller, Message, Target};
use crate::events::{Done, Events};
use crate::inbox::MessageSender;
use crate::item::{ItemId, Kind};
use crate::registry::Registry;
use crate::reply::reply_channel;
use crate::scheduler::Scheduler;
use crate::status::SharedStatus;
use crate::table::{Item, Role};

/// What somebody outside the application may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    /// As an operator.
    All,
    /// As a page: only what is marked remote. It is not even told of the rest.
    Remote,
}

/// An event, or with a `feature` and a `result` a method.
#[derive(Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// The first environment that has it.
    pub environment: String,
    /// The feature that answers it.
    pub feature: Option<String>,
    /// `Trait.name`.
    pub name: String,
    /// Its parameters, in order.
    pub parameters: Vec<Parameter>,
    /// The type of its result.
    pub result: Option<String>,
    /// Whether other environments can reach it.
    #[serde(rename = "remote")]
    pub is_remote: bool,
    /// Whether a future answers it.
    #[serde(default, rename = "async")]
    pub is_async: bool,
    /// The places whose types cannot be compared between plugins before a call.
    #[serde(default)]
    pub unchecked: Vec<String>,
}

/// One parameter of an event or a method.
#[derive(Debug, Serialize, Deserialize)]
pub struct Parameter {
    /// Its name.
    pub name: String,
    /// Its type.
    pub r#type: String,
    example: Value,
}

/// A call whose outcome is there already, unless a future or a slow isolated plugin answers it.
/// Dropping it cancels the call.
pub struct PendingCall {
    outcome: Receiver<(Status, Buffer)>,
    /// Until the outcome has been taken.
    cancellation: Option<(CallId, MessageSender)>,
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        self.cancellation.take().inspect(|(id, sender)| sender.send(Message::Cancel(*id)));
    }
}

impl PendingCall {
    /// Whether `wait` would return at once.
    pub fn is_ready(&self) -> bool {
        self.select().try_ready().is_ok()
    }

    /// Waits until it is ready, for at most `timeout`.
    pub fn wait_for(&self, timeout: Duration) {
        let _ = self.select().ready_timeout(timeout);
    }

    fn select(&self) -> Select<'_> {
        let mut select = Select::new();
        select.recv(&self.outcome);
        select
    }

    /// Waits for the result. Off the main thread, that keeps nothing else waiting.
    pub fn wait(mut self) -> Result<Value, Error> {
        self.cancellation = None;
        let (status, reply) =
            self.outcome.recv().map_err(|_| error!(Unavailable, "the host has shut down"))?;
        check(status, &reply)?;
        Ok(json::from_payload(&reply)?)
    }
}

impl Access {
    fn covers(self, item: &Item) -> bool {
        let is_remote = match (item.key.kind, item.rows(Role::Answers).first()) {
            (Kind::Event, _) => item.remote.is_some(),
            (Kind::Method, Some(row)) => {
                row.entry.version.as_ref().is_some_and(|own| own.signature().remote)
            }
            _ => return false,
        };
        is_remote && !item.holds_handler() || self == Self::All
    }
}

/// Events and calls by name.
pub struct ByName {
    pub(crate) registry: Rc<Registry>,
    pub(crate) events: Rc<Events>,
    pub(crate) scheduler: Rc<Scheduler>,
    pub(crate) status: Arc<SharedStatus>,
    pub(crate) here: Location,
}

impl ByName {
    /// Queues an event. `done` gets the first error of a listener, or why it was refused.
    pub(crate) fn emit(
        &self,
        access: Access,
        name: &str,
        arguments: &Value,
        done: impl FnOnce(Option<Error>) + 'static,
    ) {
        let prepared = self.prepare(access, Kind::Event, None, name, arguments);
        match prepared.and_then(|(item, arguments)| {
            self.events.check_room(arguments.len()).map(|()| (item, arguments))
        }) {
            Ok((item, arguments)) => {
                let sender = if access == Access::All { "the operator" } else { "a page" };
                self.events.enqueue(sender, item, arguments, Done::Host(Box::new(done), None))
            }
            Err(error) => done(Some(error)),
        }
    }

    /// Calls a method of a running feature.
    pub fn call(
        &self,
        access: Access,
        feature: &str,
        method: &str,
        arguments: &Value,
        timeout: Option<Duration>,
    ) -> Result<PendingCall, Error> {
        if self.registry.instance(feature).is_none() {
            if let Some(state) = self.status.state_of(feature) {
                return Err(error!(Unavailable, "{feature} does not run: it is {state}"));
            }
            let instances = self.registry.instances.borrow();
            let features = instances.values().filter(|instance| !instance.is_embedder);
            let help = suggest(feature, features.map(|instance| instance.id()));
            return Err(error!(NotFound, "no feature `{feature}` is running{help}"));
        }
        let (item, arguments) =
            self.prepare(access, Kind::Method, Some(feature), method, arguments)?;
        let (reply, outcome) = reply_channel();
        let call = Call::new(Caller::Host(reply), Target::Item(item), &arguments);
        let cancellation = Some((call.id, self.scheduler.inbox.sender().clone()));
        self.scheduler.call_now(Call { timeout, ..call });
        Ok(PendingCall { outcome, cancellation })
    }

    /// Finds the item called `Trait.name`, or just `name` if that is clear, and encodes for it.
    fn prepare(
        &self,
        access: Access,
        kind: Kind,
        scope: Option<&str>,
        name: &str,
        arguments: &Value,
    ) -> Result<(ItemId, Buffer), Error> {
        let table = self.registry.table.borrow();
        let is_known = |item: &Item| {
            item.key.kind == kind && item.key.scope.as_deref() == scope && access.covers(item)
        };
        let known = table.items().filter(|(_, item)| is_known(item));
        let known: Vec<_> =
            known.filter_map(|(id, item)| Some((id, &*item.key.name, item.signature()?))).collect();
        let spelled = |full: &'_ str| {
            if name.contains('.') { 0 } else { full.rfind('.').map_or(0, |dot| dot + 1) }
        };
        let found: Vec<_> =
            known.iter().filter(|(_, full, _)| &full[spelled(full)..] == name).collect();
        match found[..] {
            [&(id, full, signature)] => match encode_arguments(signature, arguments) {
                Ok(arguments) => Ok((id, arguments)),
                Err(error) => {
                    let parameters =
                        signature.parameters.iter().map(|(name, shape)| format!("{name}: {shape}"));
                    let parameters = parameters.collect::<Vec<_>>().join(", ");
                    Err(Error::new(
                        error.kind(),
                        format_args!("{error}\nnote: it is {full}({parameters})"),
                    ))
                }
            },
            [] => {
                let help = suggest(name, known.iter().map(|(_, full, _)| &full[spelled(full)..]));
                let remote = if access == Access::Remote { "remote " } else { "" };
                Err(error!(
                    NotFound,
                    "{} has no {remote}{kind} `{name}`{help}",
                    scope.unwrap_or("the application")
                ))
            }
            _ => Err(error!(
                NotFound,
                "`{name}` could be any of {}",
                list(found.iter().map(|(_, full, _)| full))
            )),
        }
    }

    /// Every event that a feature knows, and every method that one answers.
    pub fn members(&self) -> Vec<Member> {
        let table = self.registry.table.borrow();
        let describe = |item: &Item| {
            let signature = item.signature()?;
            let mut shapes: Vec<_> = signature.shapes().collect();
            let (_, result) = shapes.pop()?;
            let parameters = shapes.into_iter().map(|(name, shape)| Parameter {
                name: name.to_owned(),
                r#type: shape.to_string(),
                example: json::example(shape),
            });
            Some(Member {
                environment: self.here.name().to_owned(),
                feature: item.key.scope.clone(),
                name: item.key.name.clone(),
                parameters: parameters.collect(),
                result: (item.key.kind == Kind::Method).then(|| result.to_string()),
                is_remote: signature.remote,
                is_async: item.answerer().is_some_and(|row| row.is_async()),
                unchecked: signature.places(Shape::is_opaque),
            })
        };
        let items = table.items().map(|(_, item)| item);
        items.filter(|item| Access::All.covers(item)).filter_map(describe).collect()
    }
}

/// Takes an object by name, a list by position, or nothing.
fn encode_arguments(signature: &Signature, arguments: &Value) -> Result<Buffer, Error> {
    let names = || signature.parameters.iter().map(|(name, _)| &**name);
    match arguments {
        Value::Null => {}
        Value::Array(values) if values.len() <= names().len() => {}
        Value::Array(values) => {
            return Err(error!(Mismatch, "there are too many arguments: {}", values.len()));
        }
        Value::Object(values) => {
            if let Some(unknown) = values.keys().find(|key| !names().any(|name| name == *key)) {
                return Err(error!(
                    Mismatch,
                    "there is no parameter `{unknown}`{}",
                    suggest(unknown, names())
                ));
            }
        }
        _ => {
            return Err(error!(
                Mismatch,
                "arguments are a JSON object, by name, or a list, by position"
            ));
        }
    }
    let mut buffer = Buffer::default();
    buffer.fill(MAX_PAYLOAD, |sink| {
        signature.shapes().take(names().len()).enumerate().try_for_each(|(index, (name, shape))| {
            let value = match (arguments.get(name).or(arguments.get(index)), shape) {
                (Some(value), _) => value,
                (None, Shape::Option(_) | Shape::Unit) => &Value::Null,
                (None, _) => return Err(error!(Mismatch, "the argument `{name}` is missing")),
            };
            let typed = json::conform(value, shape)
                .map_err(|misfit| error!(Mismatch, "the argument `{name}`: {misfit}"))?;
            Ok(Encoder::new(sink).put(&typed)?)
        })
    })?;
    Ok(buffer)
}
