//! The context and the settings, as features read and write them by path.

use std::rc::Rc;

use plugyard_api::Error;
use plugyard_protocol::messages::TreeName;
use plugyard_protocol::{Setting, Shape};

use super::instance::Instance;
use super::{Runtime, hooks};
use crate::catalog::{Manifest, Tier};
use crate::config::{self, Assignment, Merged, Origin, Schema, Settings};
use crate::json::{self, Typed};
use crate::text::error;

pub(super) struct Trees {
    context: Setting,
    /// The latest. Each instance remembers those that it was set up with.
    pub(super) settings: Rc<Settings>,
    computed: Vec<Assignment>,
    /// Whether `SETTINGS` is firing.
    pub(super) is_computing: bool,
}

impl Trees {
    pub(super) fn new(context: Setting) -> Self {
        Self { context, settings: Rc::default(), computed: Vec::new(), is_computing: false }
    }

    /// Drops what a service has computed, when it is retired.
    pub(super) fn forget(&mut self, id: &str) {
        self.computed
            .retain(|assignment| !matches!(&assignment.origin, Origin::Computed(by) if by == id));
    }
}

fn split(path: &str) -> Result<Vec<String>, Error> {
    config::split(path).map_err(|problem| error!(Failed, "{problem}"))
}

impl Runtime {
    /// The config that a feature would be set up with. A service never gets computed settings,
    /// since they are made after its setup.
    pub(crate) fn config_for(
        &self,
        manifest: &Manifest,
        schema: &Schema,
        settings: &Settings,
    ) -> Result<Merged, Error> {
        let computed =
            (manifest.tier == Tier::Feature).then(|| self.trees.borrow().computed.clone());
        settings.merge(&manifest.id, Some(schema), &computed.unwrap_or_default())
    }

    /// The settings of `id` as they are in effect.
    pub(crate) fn settings_of(&self, id: &str) -> Result<Merged, Error> {
        let computed = self.trees.borrow().computed.clone();
        match self.instance(id) {
            Some(instance) => instance.settings.merge(id, Some(&instance.schema), &computed),
            None => self.trees.borrow().settings.merge(id, None, &computed),
        }
    }

    pub(super) fn get(
        &self,
        tree: TreeName,
        path: &str,
        shape: &Shape,
    ) -> Result<Option<Typed>, Error> {
        let steps = split(path)?;
        let value = match tree {
            TreeName::Context => self.trees.borrow().context.get(&steps).map(json::from_setting),
            TreeName::Settings => {
                self.settings_of(&steps[0])?.value.get(&steps[1..]).map(json::from_setting)
            }
        };
        let typed = value.map(|value| json::conform(&value, shape)).transpose();
        typed.map_err(|misfit| error!(Mismatch, "the value at `{path}` does not fit: {misfit}"))
    }

    pub(super) fn set(
        &self,
        setter: &Instance,
        tree: TreeName,
        path: &str,
        value: &[u8],
    ) -> Result<(), Error> {
        let (path, value) = (split(path)?, json::setting_from_payload(value)?);
        let mut trees = self.trees.borrow_mut();
        if tree == TreeName::Context {
            return config::set(&mut trees.context, &path, value)
                .map_err(|problem| error!(Failed, "{problem}"));
        }
        if !trees.is_computing {
            return Err(error!(
                Failed,
                "settings can only be set while `{}` fires",
                hooks::SETTINGS
            ));
        }
        trees.computed.push(Assignment {
            path,
            value,
            origin: Origin::Computed(setter.id().to_owned()),
        });
        Ok(())
    }

    pub(super) fn locate(
        &self,
        instance: &Instance,
        path: &[&str],
    ) -> Result<Option<String>, Error> {
        Ok(self.settings_of(instance.id())?.origin(path).map(Origin::to_string))
    }
}
