//! Events and calls in JSON, for those who have no contract crate: an operator or a test.

use plugyard_abi::Buffer;
use plugyard_api::Error;
use plugyard_api::internal::protocol::Signature;
use plugyard_api::internal::{Decoder, Encoder, MAX_PAYLOAD, Shape, check};
use serde_json::Value;

use super::Runtime;
use super::events::{Done, Observer};
use super::table::{Item, ItemId, Kind, Role};
use crate::json::{self, Json};
use crate::text::{error, list, suggest};

impl Runtime {
    /// Queues an event. `done` gets the errors of its listeners, or why it was refused.
    pub(crate) fn emit_json(
        &self,
        name: &str,
        arguments: &Value,
        done: impl FnOnce(Vec<Error>) + 'static,
    ) {
        let prepared = self.prepare(Kind::Event, None, name, arguments);
        match prepared
            .and_then(|(item, arguments)| self.check_room(&arguments).map(|()| (item, arguments)))
        {
            Ok((item, arguments)) => {
                self.enqueue("the operator", item, arguments, Done::Host(Box::new(done)))
            }
            Err(error) => done(vec![error]),
        }
    }

    pub(crate) fn call_json(
        &self,
        feature: &str,
        method: &str,
        arguments: &Value,
    ) -> Result<Value, Error> {
        if self.instance(feature).is_none() {
            if let Some(known) = self.board.lock().features.get(feature) {
                return Err(error!(Unavailable, "{feature} does not run: it is {}", known.state));
            }
            let instances = self.instances.borrow();
            let features = instances.values().filter(|instance| !instance.is_embedder);
            let help = suggest(feature, features.map(|instance| instance.id()));
            return Err(error!(NotFound, "no feature `{feature}` is running{help}"));
        }
        let (item, arguments) = self.prepare(Kind::Method, Some(feature), method, arguments)?;
        let mut reply = Buffer::default();
        check(reply.fill(MAX_PAYLOAD, |reply| self.call(item, &arguments, reply)), &reply)?;
        Ok(json::from_payload(&reply)?)
    }

    /// Finds the item called `Trait.name`, or just `name` if that is clear, and encodes for it.
    fn prepare(
        &self,
        kind: Kind,
        scope: Option<&str>,
        name: &str,
        arguments: &Value,
    ) -> Result<(ItemId, Buffer), Error> {
        let table = self.table.borrow();
        let is_known = |item: &Item| {
            let is_there = kind == Kind::Event || !item.rows(Role::Answers).is_empty();
            item.key.kind == kind && item.key.scope.as_deref() == scope && is_there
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
                Err(error!(
                    NotFound,
                    "{} has no {kind} `{name}`{help}",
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

    #[cold]
    pub(super) fn observe(
        &self,
        observer: &Observer,
        sender: &str,
        item: ItemId,
        arguments: &[u8],
    ) {
        let table = self.table.borrow();
        let Some(item) = table.get(item) else { return };
        let mut decoder = Decoder::new(arguments);
        let names = item.signature().into_iter().flat_map(|signature| &signature.parameters);
        let arguments =
            names.map_while(|(name, _)| Some((name.clone(), decoder.take::<Json>().ok()?.0)));
        observer(sender, &item.key.name, arguments.collect());
    }
}

/// Takes an object by name, a list by position, or nothing.
fn encode_arguments(signature: &Signature, arguments: &Value) -> Result<Buffer, Error> {
    let names = || signature.parameters.iter().map(|(name, _)| &**name);
    match arguments {
        Value::Null => {}
        Value::Array(values) if values.len() <= names().len() => {}
        Value::Array(values) => {
            return Err(error!(Mismatch, "{} arguments are too many", values.len()));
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
        signature.parameters.iter().enumerate().try_for_each(|(index, (name, shape))| {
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
