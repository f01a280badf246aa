//! Answers a feature's requests. Nearly each of them is a row in the table.

use std::rc::Rc;

use plugyard_abi::{Callback, Sink};
use plugyard_api::Error;
use plugyard_api::internal::Encoder;
use plugyard_api::internal::protocol::{Item, Request};

use super::instance::Instance;
use super::table::{Entry, Function, ItemId, Key, Kind, Role, RowId};
use super::{Order, Runtime, hooks};
use crate::text::{error, suggest};

/// One request, and what came with it.
struct Asking<'a> {
    runtime: &'a Runtime,
    asker: &'a Rc<Instance>,
    callback: Option<Callback>,
}

impl Runtime {
    pub(super) fn request(
        &self,
        asker: &Rc<Instance>,
        request: Request<'_>,
        callback: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Result<(), Error> {
        let (mut asking, mut reply) =
            (Asking { runtime: self, asker, callback }, Encoder::new(reply));
        let (own, plain) = (Some(asker.id()), Entry::default());
        match request {
            Request::Lifecycle(stage) => {
                let function = asking.function(&format!("{stage:?}").to_lowercase());
                self.table.borrow_mut().insert(
                    asker,
                    None,
                    Entry { function, stage: Some(stage), ..plain },
                );
            }
            Request::Listen(item) => {
                asking.add(Kind::Event, None, item, Role::Answers, plain)?;
            }
            Request::Emit { item, declared } => {
                return Ok(reply.put(&asking.emit(item, declared)?)?);
            }
            Request::Provide(name) => drop(self.register(
                asker,
                Key::new(Kind::Service, own, name),
                Role::Declares,
                plain,
            )?),
            Request::Method(item) => {
                asking.add(Kind::Method, own, item, Role::Answers, plain)?;
            }
            Request::Connect { service, provider, methods } => {
                return Ok(reply.put(&asking.connect(service, provider, methods)?)?);
            }
            Request::Handler(item) => {
                return Ok(
                    reply.put(&asking.add(Kind::Handler, own, item, Role::Answers, plain)?.0)?
                );
            }
            Request::DeclareSlot(item) => {
                asking.add(Kind::Slot, own, item, Role::Declares, plain)?;
            }
            Request::Contribute(item, value) => {
                let owner = self.provider(asker, Kind::Slot, &item.name, None)?;
                let entry = Entry { value: value.0.into(), ..plain };
                return Ok(reply
                    .put(&asking.add(Kind::Slot, Some(&owner), item, Role::Fills, entry)?.1)?);
            }
            Request::ReadSlot(name) => {
                let slot = asking.own(Kind::Slot, own, name)?;
                let values = self.table.borrow()[slot].rows(Role::Fills).clone();
                return Ok(values
                    .iter()
                    .try_for_each(|row| reply.put_encoded(&row.entry.value))?);
            }
            Request::WatchSlot(item) => {
                asking.own(Kind::Slot, own, &item.name)?;
                return Ok(reply.put(&asking.add(Kind::Slot, own, item, Role::Answers, plain)?.1)?);
            }
            Request::DeclareHook(item) => {
                hooks::check_declaration(&item.name)?;
                asking.add(Kind::Hook, None, item, Role::Declares, plain)?;
            }
            Request::HandleHook { item, priority, optional } => {
                hooks::check_handler(asker, &item.name)?;
                let entry = Entry { priority, is_optional: optional, ..plain };
                return Ok(reply.put(&asking.add(Kind::Hook, None, item, Role::Answers, entry)?.1)?);
            }
            Request::Fire(name, mode, argument) => {
                let results = self.fire(asking.own(Kind::Hook, None, name)?, mode, argument.0)?;
                return Ok(results.iter().try_for_each(|result| reply.put_encoded(result))?);
            }
            Request::Timer { after, repeat } => {
                let entry = Entry { function: asking.function("a timer"), ..plain };
                let row = self.table.borrow_mut().insert(asker, None, entry);
                self.timers.borrow_mut().add(&row, after, repeat);
                return Ok(reply.put(&row.id)?);
            }
            Request::Remove(row) => {
                let row = asker.rows.borrow().get(&row).cloned();
                row.iter().for_each(|row| self.remove(row));
            }
            Request::HasDependency(id) => return Ok(reply.put(&asking.has_dependency(id)?)?),
            Request::Get(tree, path, shape) => {
                return Ok(reply.put(&self.get(tree, path, &shape)?)?);
            }
            Request::Set(tree, path, value) => self.set(asker, tree, path, value.0)?,
            Request::Locate(path) => return Ok(reply.put(&self.locate(asker, &path)?)?),
            Request::Reload(id) => self.order(Order::Reload(id.to_owned())),
            Request::Disable(id) => self.order(Order::Disable(id.to_owned())),
            Request::Shutdown => self.order(Order::Shutdown),
        }
        Ok(reply.put(&())?)
    }
}

impl Asking<'_> {
    fn function(&mut self, action: &str) -> Option<Function> {
        self.callback.take().map(|callback| Function::new(self.asker, action, callback))
    }

    fn add(
        &mut self,
        kind: Kind,
        scope: Option<&str>,
        item: Item,
        role: Role,
        entry: Entry,
    ) -> Result<(ItemId, RowId), Error> {
        let entry =
            Entry { function: self.function(&item.name), signature: Some(item.signature), ..entry };
        let (id, row) =
            self.runtime.register(self.asker, Key::new(kind, scope, &item.name), role, entry)?;
        Ok((id, row.id))
    }

    /// Events are declared before setup, so that a mismatch stops a reload and not a later dispatch.
    fn emit(&mut self, item: Item, declared: bool) -> Result<ItemId, Error> {
        if declared || self.asker.is_embedder {
            return Ok(self.add(Kind::Event, None, item, Role::Uses, Entry::default())?.0);
        }
        let (id, event) = (self.asker.id(), &item.name);
        let contract = event.rsplit_once('.').map_or(&**event, |(contract, _)| contract);
        let error = error!(
            NotFound,
            "{id} dispatches `{event}` without declaring it\nhelp: add `emits({contract})` to `#[plugin]`"
        );
        self.runtime.warn_of_refusal(id, &error);
        Err(error)
    }

    fn connect(
        &mut self,
        service: &str,
        provider: Option<&str>,
        methods: Vec<Item>,
    ) -> Result<Vec<ItemId>, Error> {
        let provider = self.runtime.provider(self.asker, Kind::Service, service, provider)?;
        let key = Key::new(Kind::Service, Some(&provider), service);
        self.runtime.register(self.asker, key, Role::Uses, Entry::default())?;
        let connect = |method| {
            Ok(self.add(Kind::Method, Some(&provider), method, Role::Uses, Entry::default())?.0)
        };
        methods.into_iter().map(connect).collect()
    }

    fn has_dependency(&self, id: &str) -> Result<bool, Error> {
        let declared = || self.asker.file.manifest.requires.iter().map(|edge| &*edge.id);
        if !declared().any(|known| known == id) {
            let (asker, help) = (self.asker.id(), suggest(id, declared()));
            return Err(error!(NotFound, "{asker} does not declare the dependency `{id}`{help}"));
        }
        self.asker.consult(id);
        Ok(self.asker.dependencies.iter().any(|present| present == id))
    }

    /// The slot or hook of this name, if the asker has declared it.
    fn own(&self, kind: Kind, scope: Option<&str>, name: &str) -> Result<ItemId, Error> {
        let key = Key::new(kind, scope, name);
        let table = self.runtime.table.borrow();
        let declaration = table.declaration(&key).filter(|row| Rc::ptr_eq(&row.owner, self.asker));
        let missing = || {
            error!(
                NotFound,
                "{} has not declared {key}\nhelp: its owner calls `declare` in setup",
                self.asker.id()
            )
        };
        declaration.and_then(|row| Some(row.item?.0)).ok_or_else(missing)
    }
}
