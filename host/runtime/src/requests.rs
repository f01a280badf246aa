//! Answers a feature's requests. Nearly each of them is a row in the table.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use plugyard_abi::{Callback, Sink};
use plugyard_common::text::suggest;
use plugyard_common::{Error, error};
use plugyard_planner::resolve::Location;
use plugyard_protocol::manifest::MAIN;
use plugyard_protocol::messages::{Item, Receipt, Request, Target};
use plugyard_protocol::{Encoder, encode};

use crate::deferred::{Deferred, DeferredList};
use crate::events::Events;
use crate::futures::Futures;
use crate::hooks::Hooks;
use crate::instance::Instance;
use crate::item::{ItemId, Key, Kind, RemoteItem, check_crossing, digest};
use crate::registry::Registry;
use crate::remote::Routes;
use crate::table::{Entry, Function, Role, Row};
use crate::tasks::Tasks;
use crate::timers::Timers;
use crate::trees::Trees;
use crate::{phases, providers};

pub(crate) struct Requests {
    pub(crate) registry: Rc<Registry>,
    pub(crate) events: Rc<Events>,
    pub(crate) hooks: Rc<Hooks>,
    pub(crate) tasks: Rc<Tasks>,
    pub(crate) futures: Rc<Futures>,
    pub(crate) timers: Rc<RefCell<Timers<Row>>>,
    pub(crate) trees: Rc<Trees>,
    pub(crate) routes: Arc<Routes>,
    pub(crate) deferred: DeferredList,
    pub(crate) here: Location,
}

/// One request, and what came with it.
struct Asked<'a> {
    requests: &'a Requests,
    asker: &'a Rc<Instance>,
    callback: Option<Callback>,
    /// What its row is to hold.
    entry: Entry,
}

impl Requests {
    pub(crate) fn answer(
        &self,
        asker: &Rc<Instance>,
        request: Request<'_>,
        callback: Option<Callback>,
        reply: &mut Sink<'_>,
    ) -> Result<(), Error> {
        let mut asked = Asked { requests: self, asker, callback, entry: Entry::default() };
        let (mut reply, own) = (Encoder::new(reply), Some(asker.id()));
        Ok(match request {
            Request::Listen(item) => {
                reply.put(&asked.add(Kind::Event, None, item, Role::Answers)?)
            }
            Request::Emit { item, declared } => reply.put(&asked.emit(item, declared)?),
            Request::Provide(service) => {
                reply.put(&asked.service(asker.id(), service, Role::Declares)?)
            }
            Request::Method(item) => {
                reply.put(&asked.add(Kind::Method, own, item, Role::Answers)?)
            }
            Request::Connect { service, provider, environment, methods } => {
                reply.put(&asked.connect(service, provider, environment, methods)?)
            }
            Request::Handler(item) => {
                let Receipt { row, item } = asked.add(Kind::Handler, own, item, Role::Answers)?;
                reply.put(&Receipt { row, item: self.registry.table.borrow().handler_number(item) })
            }

            Request::DeclareSlot(item) => {
                reply.put(&asked.add(Kind::Slot, own, item, Role::Declares)?)
            }
            Request::Contribute(item, value) => {
                let owner =
                    providers::provider(&self.registry, asker, Kind::Slot, &item.name, None)?;
                asked.entry.value = value.0.into();
                reply.put(&asked.add(Kind::Slot, Some(&owner), item, Role::Fills)?)
            }
            Request::ReadSlot(name) => {
                let slot = self.registry.own(asker, &self.registry.own_slot(asker, name))?;
                let values = self.registry.table.borrow()[slot].rows(Role::Fills).clone();
                values.iter().try_for_each(|row| reply.put_encoded(&row.entry.value))
            }
            Request::WatchSlot(item) => {
                let key = self.registry.own_slot(asker, &item.name);
                self.registry.own(asker, &key)?;
                reply.put(&asked.add(Kind::Slot, key.scope.as_deref(), item, Role::Answers)?)
            }

            Request::DeclareHook(item) => {
                phases::check_declaration(&item.name)?;
                reply.put(&asked.add(Kind::Hook, None, item, Role::Declares)?)
            }
            Request::HandleHook { item, priority, optional } => {
                phases::check_handler(asker, &item.name)?;
                (asked.entry.priority, asked.entry.is_optional) = (priority, optional);
                reply.put(&asked.add(Kind::Hook, None, item, Role::Answers)?)
            }
            Request::Fire(name, mode, argument) => {
                let results =
                    self.hooks.fire(self.registry.own_hook(asker, name)?, mode, argument.0)?;
                results.iter().try_for_each(|result| reply.put_encoded(result))
            }

            Request::Lifecycle(stage) => {
                asked.entry.stage = Some(stage);
                reply.put(&asked.add_nameless(&format!("{stage:?}").to_lowercase()).receipt())
            }
            Request::Timer { after, repeat: true } if after.is_zero() => {
                return Err(error!(Failed, "a timer cannot repeat with a period of zero"));
            }
            Request::Timer { after, repeat } => {
                let row = asked.add_nameless("a timer");
                self.timers.borrow_mut().add(row.id, &row, after, repeat);
                reply.put(&row.receipt())
            }
            Request::Then(task) => {
                let row = asked.add_nameless("the callback of a call");
                self.tasks.follow(task, &row);
                reply.put(&row.receipt())
            }
            Request::Future(kind) => {
                let callback =
                    asked.callback.ok_or_else(|| error!(Failed, "a future needs a callback"))?;
                reply.put(&self.futures.spawn(asker, kind, callback)?.receipt())
            }
            Request::Enqueue => {
                let (row, sender) =
                    (asked.add_nameless("the callback of a call"), asker.link.instance.feature);
                self.events.enqueue_callback(sender, Rc::downgrade(&row));
                reply.put(&row.receipt())
            }
            Request::Outcomes => {
                let row = asked.add_nameless("waking a caller");
                asker.outcomes.set(Some(row.id));
                reply.put(&row.receipt())
            }
            Request::Post(_) | Request::Wait(_) | Request::Descriptor(_) | Request::Failed(..) => {
                return Err(error!(Failed, "this request is answered by the port"));
            }
            Request::TakesLoans(target) => {
                let item = match target {
                    Target::Item(item) => item,
                    Target::Hook(name, _) => self.registry.own_hook(asker, name)?,
                    Target::Sleep | Target::Deadline => ItemId::MAX,
                };
                let table = self.registry.table.borrow();
                reply.put(&table.get(item).is_some_and(|item| {
                    item.rows(Role::Answers).iter().all(|row| row.takes_loans())
                }))
            }
            Request::Remove(row) if self.futures.belongs_to(asker.link.instance, row) => {
                self.futures.remove(row);
                Ok(())
            }
            Request::Remove(row) => {
                let row = self.registry.table.borrow().row_of(asker, row).cloned();
                row.iter().for_each(|row| self.registry.remove(row));
                Ok(())
            }

            Request::Topology => reply.put(
                &self.routes.remote.as_ref().map(|remote| remote.topology()).unwrap_or_default(),
            ),
            Request::HasDependency(id) => reply.put(&asked.has_dependency(id)?),
            Request::Get(tree, path, shape) => reply.put(&self.trees.get(tree, path, &shape)?),
            Request::Set(tree, path, value) => Ok(self.trees.set(asker, tree, path, value.0)?),
            Request::Locate(path) => reply.put(&self.trees.locate(asker, &path)?),
            Request::Unlisted(methods) => {
                asker.unlisted.replace(methods.into_iter().map(str::to_owned).collect());
                Ok(())
            }
            Request::Order(order) => {
                self.deferred.borrow_mut().push(Deferred::Order(order));
                Ok(())
            }
        }?)
    }
}

impl Asked<'_> {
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
        if kind == Kind::Event && item.signature.remote && self.requests.here.name() != MAIN {
            check_crossing(&item.name, &item.signature)?;
        }
        let (key, entry) = (Key::new(kind, scope, &item.name), self.take_entry(&item.name));
        Ok(self
            .requests
            .registry
            .register(self.asker, key, role, Some(item.signature), entry)?
            .receipt())
    }

    fn add_nameless(&mut self, action: &str) -> Rc<Row> {
        let entry = self.take_entry(action);
        self.requests.registry.table.borrow_mut().insert(self.asker, None, entry)
    }

    fn service(&self, provider: &str, name: &str, role: Role) -> Result<Receipt, Error> {
        let key = Key::new(Kind::Service, Some(provider), name);
        Ok(self
            .requests
            .registry
            .register(self.asker, key, role, None, Entry::default())?
            .receipt())
    }

    /// Events are declared before setup, so that a mismatch stops a reload and not a later dispatch.
    fn emit(&mut self, item: Item, declared: bool) -> Result<Receipt, Error> {
        let listens = || {
            let table = self.requests.registry.table.borrow();
            let event = table.find(&Key::new(Kind::Event, None, &item.name));
            event.is_some_and(|id| {
                table[id].rows(Role::Answers).iter().any(|row| Rc::ptr_eq(&row.owner, self.asker))
            })
        };
        if declared || self.asker.is_embedder || listens() {
            return self.add(Kind::Event, None, item, Role::Uses);
        }
        let (id, event) = (self.asker.id(), &item.name);
        let contract = event.rsplit_once('.').map_or(&**event, |(contract, _)| contract);
        let error = error!(
            NotFound,
            "{id} dispatches `{event}` without declaring it\nhelp: add `emits({contract})` to `#[plugin]`"
        );
        self.requests.events.warn_of_refusal(id, &error);
        Err(error)
    }

    fn connect(
        &mut self,
        service: &str,
        provider: Option<&str>,
        environment: Option<&str>,
        methods: Vec<Item>,
    ) -> Result<Vec<ItemId>, Error> {
        let (Requests { registry, here, .. }, asker) = (self.requests, self.asker);
        let local = providers::provider(registry, asker, Kind::Service, service, provider);
        let is_local = environment.map_or(local.is_ok(), |address| address == here.address);
        if let Some(found) = (!is_local)
            .then(|| providers::provider_elsewhere(here, asker, service, provider, environment))
            .flatten()
        {
            let (provider, address) = found?;
            // The search here has failed, but that is no conflict now.
            asker.conflict.take();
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
        let digest = digest(&method.signature).ok_or_else(|| {
            error!(NotFound, "{provider} has `{name}` in the environment `{address}`, out of reach\nhelp: mark its contract `#[service(remote)]`")
        })?;
        check_crossing(&name, &method.signature)?;
        // A call names its types, so clients with other types take other routes.
        let signature = method.signature.clone();
        let scope = format!("{provider}@{address} {}", blake3::hash(&encode(&signature)?));
        let item = self.add(Kind::Method, Some(&scope), method, Role::Uses)?.item;
        // Nothing here is told if the provider has other types.
        self.asker.link.meet_other_types();
        self.requests.routes.add(
            item,
            address,
            RemoteItem::new(Some(provider), &name, digest, self.asker.id()),
            signature,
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
}
