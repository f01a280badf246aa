//! The context and the settings, as features read and write them by path.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use plugyard_common::json::{self, Typed};
use plugyard_common::{Error, error};
use plugyard_planner::ConfigDrift;
use plugyard_planner::config::{self, Assignment, Merged, Origin, Schema, Settings, split};
use plugyard_protocol::manifest::{Manifest, Tier};
use plugyard_protocol::messages::TreeName;
use plugyard_protocol::{Setting, Shape};

use crate::instance::Instance;
use crate::phases::SETTINGS;
use crate::registry::Registry;

pub(crate) struct Trees {
    context: RefCell<Setting>,
    /// The latest. Each instance remembers those that it was set up with.
    pub(crate) settings: RefCell<Rc<Settings>>,
    computed: RefCell<Vec<Assignment>>,
    /// Whether `SETTINGS` is firing.
    pub(crate) is_computing: Cell<bool>,
    registry: Rc<Registry>,
}

impl Trees {
    pub(crate) fn new(context: Setting, registry: Rc<Registry>) -> Self {
        let (settings, computed, is_computing) = Default::default();
        Self { context: context.into(), settings, computed, is_computing, registry }
    }

    /// Drops what a service has computed, when it is retired.
    pub(crate) fn forget(&self, id: &str) {
        let is_its = |own: &Assignment| matches!(&own.origin, Origin::Computed(by) if by == id);
        self.computed.borrow_mut().retain(|assignment| !is_its(assignment));
    }

    /// How the config that `instance` would get now differs from the one that it has.
    pub(crate) fn drift(&self, instance: &Instance) -> Option<ConfigDrift> {
        let settings = self.settings.borrow().clone();
        match self.config_for(&instance.file.manifest, &instance.schema, &settings) {
            Ok(Merged { value, .. }) if value == *instance.config.borrow() => None,
            Ok(Merged { value, .. }) => Some(ConfigDrift::Changed(value)),
            Err(_) => Some(ConfigDrift::Invalid),
        }
    }

    /// The config that a feature would be set up with. A service never gets computed settings,
    /// since they are made after its setup.
    pub(crate) fn config_for(
        &self,
        manifest: &Manifest,
        schema: &Schema,
        settings: &Settings,
    ) -> Result<Merged, Error> {
        let computed = (manifest.tier == Tier::Feature).then(|| self.computed.borrow().clone());
        settings.merge(&manifest.id, Some(schema), &computed.unwrap_or_default())
    }

    /// The settings of `id` as they are in effect.
    pub(crate) fn settings_of(&self, id: &str) -> Result<Merged, Error> {
        let computed = self.computed.borrow().clone();
        match self.registry.instance(id) {
            Some(instance) => instance.settings.merge(id, Some(&instance.schema), &computed),
            None => self.settings.borrow().merge(id, None, &computed),
        }
    }

    pub(crate) fn get(
        &self,
        tree: TreeName,
        path: &str,
        shape: &Shape,
    ) -> Result<Option<Typed>, Error> {
        let steps = split(path)?;
        let value = match tree {
            TreeName::Context => self.context.borrow().get(&steps).map(json::from_setting),
            TreeName::Settings => {
                self.settings_of(&steps[0])?.value.get(&steps[1..]).map(json::from_setting)
            }
        };
        let typed = value.map(|value| json::conform(&value, shape)).transpose();
        typed.map_err(|misfit| error!(Mismatch, "the value at `{path}` does not fit: {misfit}"))
    }

    pub(crate) fn set(
        &self,
        setter: &Instance,
        tree: TreeName,
        path: &str,
        value: &[u8],
    ) -> Result<(), Error> {
        let (path, value) = (split(path)?, json::setting_from_payload(value)?);
        if tree == TreeName::Context {
            return config::set(&mut self.context.borrow_mut(), &path, value);
        }
        if !self.is_computing.get() {
            return Err(error!(Failed, "settings can only be set while `{}` fires", SETTINGS));
        }
        self.computed.borrow_mut().push(Assignment {
            path,
            value,
            origin: Origin::Computed(setter.id().to_owned()),
        });
        Ok(())
    }

    pub(crate) fn locate(
        &self,
        instance: &Instance,
        path: &[&str],
    ) -> Result<Option<String>, Error> {
        Ok(self.settings_of(instance.id())?.origin(path).map(Origin::to_string))
    }
}
