//! Makes a feature's config from the layers that the host has merged.
//!
//! The result is what `toml::from_str` would give, with the type's own `Default` for what the layers
//! leave out. A plain struct is [read](read) in place over its default, which is exact. Serde builds
//! anything else from nothing: a map, an `Option`, an enum, a struct with a flattened field. There,
//! what is left out is [completed](complete) from the default's serialized form, and only if serde's
//! own answer differs from it.

mod complete;
mod error;
mod read;
mod value;
mod write;

pub use error::{Misfit, Problem};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use value::{Setting, Table};

type Path = Vec<String>;

/// A feature's settings, without its defaults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layers {
    /// Null if nothing is set.
    pub tree: Setting,
    /// What the value at a path may also mean, as `1234` in a flag may mean text. It is tried if the
    /// type refuses the first meaning.
    pub alternatives: Vec<(Vec<String>, Setting)>,
}

impl Layers {
    /// The config that they make.
    pub fn config<C: Default + Serialize + DeserializeOwned>(&self) -> Result<C, Misfit> {
        if self.tree == Setting::Null {
            return Ok(C::default());
        }
        let attempt =
            |given: &Setting, log: &mut _| Ok(write::write(&read::read::<C>(given, log)?));
        let given = complete::complete(self, &write::write(&C::default()), &attempt)?;
        read::read(&given, &mut read::Log::default())
    }
}
