//! Answers a feature's requests. Nearly each of them is a row in the table.

use std::rc::Rc;

use plugyard_abi::{Callback, Sink};
use plugyard_api::Error;
use plugyard_protocol::Encoder;
use plugyard_protocol::messages::{Item, Receipt, Request};

use super::instance::Instance;
use super::table::{Entry, Function, ItemId, Key, Kind, Role, Row};
use super::{Chore, Runtime, Term, hooks, remote};
use crate::catalog::MAIN;
use crate::text::{error, suggest};

/// One request, and what came with it.
struct Asking<'a> {
    runtime: &'a Runtime,
    asker: &'a Rc<Instance>,
    callback: Option<Callback>,
    /// What its row is to hold.
    entry: Entry,
}

impl Runtime {
    pub(super) fn request(
        &self,
        asker: &Rc<Instance>,
        request: Request<'_>,
        callback: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Result<(), Error> {
        let mut asking = Asking { runtime: self, asker, callback, entry: Entry::default() };
        let (mut reply, own) = (Encoder::new(reply), Some(asker.id()));
        Ok(match request {
            Request::Listen(item) => {
                reply.put(&asking.add(Kind::Event, None, item, Role::Answers)?)
            }
            Request::Emit { item, declared } => reply.put(&asking.emit(item, declared)?),
            Request::Provide(service) => {
                reply.put(&asking.service(asker.id(), service, Role::Declares)?)
            }
            Request::Method(item) => {
                reply.put(&asking.add(Kind::Method, own, item, Role::Answers)?)
            }
            Request::Connect { service, provider, environment, methods } => {
                reply.put(&asking.connect(service, provider, environment, methods)?)
            }
            Request::Handler(item) => {
                let Receipt { row, item } = asking.add(Kind::Handler, own, item, Role::Answers)?;
                reply.put(&Receipt { row, item: self.table.borrow().handler_number(item) })
            }

            Request::DeclareSlot(item) => {
                reply.put(&asking.add(Kind::Slot, own, item, Role::Declares)?)
            }
            Request::Contribute(item, value) => {
                let owner = self.provider(asker, Kind::Slot, &item.name, None)?;
                asking.entry.value = value.0.into();
                reply.put(&asking.add(Kind::Slot, Some(&owner), item, Role::Fills)?)
            }
            Request::ReadSlot(name) => {
                let slot = asking.own(Kind::Slot, own, name)?;
                let values = self.table.borrow()[slot].rows(Role::Fills).clone();
                values.iter().try_for_each(|row| reply.put_encoded(&row.entry.value))
            }
            Request::WatchSlot(item) => {
                asking.own(Kind::Slot, own, &item.name)?;
                reply.put(&asking.add(Kind::Slot, own, item, Role::Answers)?)
            }

            Request::DeclareHook(item) => {
                hooks::check_declaration(&item.name)?;
                reply.put(&asking.add(Kind::Hook, None, item, Role::Declares)?)
            }
            Request::HandleHook { item, priority, optional } => {
                hooks::check_handler(asker, &item.name)?;
                (asking.entry.priority, asking.entry.is_optional) = (priority, optional);
                reply.put(&asking.add(Kind::Hook, None, item, Role::Answers)?)
            }
            Request::Fire(name, mode, argument) => {
                let results = self.fire(asking.own(Kind::Hook, None, name)?, mode, argument.0)?;
                results.iter().try_for_each(|result| reply.put_encoded(result))
            }

            Request::Lifecycle(stage) => {
                asking.entry.stage = Some(stage);
                reply.put(&asking.add_nameless(&format!("{stage:?}").to_lowercase()).receipt())
            }
            Request::Timer { after, repeat: true } if after.is_zero() => {
                return Err(error!(Failed, "a timer cannot repeat with a period of zero"));
            }
            Request::Timer { after, repeat } => {
                let row = asking.add_nameless("a timer");
                self.timers.borrow_mut().add(&row, after, repeat);
                reply.put(&row.receipt())
            }
            Request::Then(task) => {
                let row = asking.add_nameless("the sequel of a call");
                self.follow_task(task, &row);
                reply.put(&row.receipt())
            }
            Request::Remove(row) => {
                let row = asker.rows.borrow().get(&row).cloned();
                row.iter().for_each(|row| self.remove(row));
                Ok(())
            }

            Request::Topology => reply.put(
                &self.routes.remote.as_ref().map(|remote| remote.topology()).unwrap_or_default(),
            ),
            Request::HasDependency(id) => reply.put(&asking.has_dependency(id)?),
            Request::Get(tree, path, shape) => reply.put(&self.get(tree, path, &shape)?),
            Request::Set(tree, path, value) => Ok(self.set(asker, tree, path, value.0)?),
            Request::Locate(path) => reply.put(&self.locate(asker, &path)?),
            Request::Unlisted(methods) => {
                asker.unlisted.replace(methods.into_iter().map(str::to_owned).collect());
                Ok(())
            }
            Request::Order(order) => {
                self.add_chore(Chore::Order(order));
                Ok(())
            }
        }?)
    }
}

impl Row {
    fn receipt(&self) -> Receipt {
        Receipt { row: self.id, item: self.item.map_or(ItemId::MAX, |(item, _)| item) }
    }
}

impl Asking<'_> {
    fn take_entry(&mut self, action: &str) -> Entry {
        let function =
            self.callback.take().map(|callback| Function::new(self.asker, action, callback));
        Entry { function, ..std::mem::take(&mut self.entry) }
    }

    fn add(
        &mut self,
        kind: Kind,
        scope: Option<&str>,
        item: Item,
        role: Role,
    ) -> Result<Receipt, Error> {
        if kind == Kind::Event && item.signature.remote && self.runtime.here.name() != MAIN {
            remote::check_crossing(&item.name, &item.signature)?;
        }
        let entry = Entry { signature: Some(item.signature), ..self.take_entry(&item.name) };
        let key = Key::new(kind, scope, &item.name);
        Ok(self.runtime.register(self.asker, key, role, entry)?.receipt())
    }

    fn add_nameless(&mut self, action: &str) -> Rc<Row> {
        let entry = self.take_entry(action);
        self.runtime.table.borrow_mut().insert(self.asker, None, entry)
    }

    fn service(&self, provider: &str, name: &str, role: Role) -> Result<Receipt, Error> {
        let key = Key::new(Kind::Service, Some(provider), name);
        Ok(self.runtime.register(self.asker, key, role, Entry::default())?.receipt())
    }

    /// Events are declared before setup, so that a mismatch stops a reload and not a later dispatch.
    fn emit(&mut self, item: Item, declared: bool) -> Result<Receipt, Error> {
        if declared || self.asker.is_embedder {
            return self.add(Kind::Event, None, item, Role::Uses);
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
        environment: Option<&str>,
        methods: Vec<Item>,
    ) -> Result<Vec<ItemId>, Error> {
        let (runtime, asker) = (self.runtime, self.asker);
        let local = runtime.provider(asker, Kind::Service, service, provider);
        let is_local = environment.map_or(local.is_ok(), |address| address == runtime.here.address);
        if let Some(found) = (!is_local)
            .then(|| runtime.provider_elsewhere(asker, service, provider, environment))
            .flatten()
        {
            let (provider, address) = found?;
            // The search here has failed, but that is no objection now.
            asker.objection.take();
            return methods
                .into_iter()
                .map(|method| self.connect_elsewhere(&provider, &address, method))
                .collect();
        }
        let provider = local?;
        self.service(&provider, service, Role::Uses)?;
        let connect =
            |method| Ok(self.add(Kind::Method, Some(&provider), method, Role::Uses)?.item);
        methods.into_iter().map(connect).collect()
    }

    fn connect_elsewhere(
        &mut self,
        provider: &str,
        address: &str,
        method: Item,
    ) -> Result<ItemId, Error> {
        let name = method.name.clone();
        let digest = remote::digest(&method.signature).ok_or_else(|| {
            error!(NotFound, "{provider} has `{name}` in the environment `{address}`, out of reach\nhelp: mark its contract `#[service(remote)]`")
        })?;
        remote::check_crossing(&name, &method.signature)?;
        let item = self
            .add(Kind::Method, Some(&format!("{provider}@{address}")), method, Role::Uses)?
            .item;
        let holder = self.asker.id().to_owned();
        self.runtime.add_route(
            item,
            address,
            Term { scope: Some(provider.to_owned()), name, digest, refined: None, holder },
        );
        Ok(item)
    }

    fn has_dependency(&self, id: &str) -> Result<bool, Error> {
        let declared = || self.asker.file.manifest.requires.iter().map(|edge| &*edge.id);
        if !declared().any(|known| known == id) {
            let (asker, help) = (self.asker.id(), suggest(id, declared()));
            return Err(error!(NotFound, "{asker} does not declare the dependency `{id}`{help}"));
        }
        self.asker.consult(id);
        Ok(self.asker.dependencies.iter().any(|present| present == id)
            || self.asker.neighbours.iter().any(|file| file.manifest.id == id))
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
