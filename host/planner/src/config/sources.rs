//! Where settings come from: presets in the plugin folders, variables and flags.

use std::path::PathBuf;

use plugyard_common::catalog::Files;
use plugyard_common::text::suggest;
use plugyard_common::{AsProblem, Error};
use plugyard_protocol::Setting;
use serde::{Deserialize, Serialize};

use super::error::ConfigError;
use super::{Assignment, Origin, Settings, file, split};

/// The end of a config file's name.
pub const SUFFIX: &str = ".config.toml";

/// Where settings come from, apart from the folders.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sources {
    /// The preset that is laid over the default one.
    pub preset: Option<String>,
    variables: Vec<Assignment>,
    /// The names of the other variables that begin as ours do.
    other_variables: Vec<String>,
    explicit: Vec<Assignment>,
}

impl Sources {
    /// Takes every `PLUGYARD_ID__KEY` among `variables`.
    pub fn add_variables(&mut self, variables: impl IntoIterator<Item = (String, String)>) {
        let mut variables: Vec<_> = variables.into_iter().collect();
        variables.sort();
        for (name, text) in variables {
            if let Some(key) = name.strip_prefix("PLUGYARD_").filter(|key| key.contains("__")) {
                let path = key.split("__").map(str::to_lowercase).collect();
                self.variables.push(Assignment {
                    path,
                    value: Setting::Text(text),
                    origin: Origin::Variable(name),
                });
            } else if name.starts_with("PLUGYARD_") {
                self.other_variables.push(name);
            }
        }
    }

    /// Sets the dotted `path`, over every other layer.
    pub fn assign(&mut self, path: &str, value: Setting, origin: Origin) -> Result<(), Error> {
        let path = split(path)?;
        self.explicit.push(Assignment { path, value, origin });
        Ok(())
    }

    /// The same with another preset.
    pub fn with_preset(&self, preset: Option<String>) -> Self {
        Self { preset, ..self.clone() }
    }

    /// Reads the files as they are now.
    pub fn read(
        &self,
        disk: &dyn Files,
        folders: &[PathBuf],
        environment: &str,
    ) -> Result<Settings, Error> {
        let preset = self.preset.as_deref().filter(|&preset| preset != "default");
        let (mut paths, mut files) = (Vec::new(), Vec::new());
        for name in ["default"].into_iter().chain(preset) {
            let mut found = false;
            for stem in [name.to_owned(), format!("{name}.{environment}")] {
                for folder in folders.iter().filter(|_| !name.contains('/')) {
                    let path = folder.join(format!("{stem}{SUFFIX}"));
                    let Some(assignments) = file::read(disk, &path)? else { continue };
                    found = true;
                    paths.extend((!assignments.is_empty()).then_some(path));
                    files.extend(assignments);
                }
            }
            if !found && name != "default" {
                let suggestion = suggest(name, presets(disk, folders).iter().map(String::as_str));
                return Err(ConfigError::UnknownPreset { preset: name, suggestion }.to_error());
            }
        }
        let overrides = [&self.variables[..], &self.explicit].concat();
        Ok(Settings { paths, files, overrides, other_variables: self.other_variables.clone() })
    }
}

/// The stem of each config file, such as `production` or `production.pool`.
pub fn presets(disk: &dyn Files, folders: &[PathBuf]) -> Vec<String> {
    let names = folders.iter().flat_map(|folder| disk.names_in(folder));
    let mut presets: Vec<_> =
        names.filter_map(|name| Some(name.strip_suffix(SUFFIX)?.to_owned())).collect();
    presets.sort();
    presets
}
