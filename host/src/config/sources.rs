//! Where settings come from: presets in the plugin folders, variables and flags.

use std::fs;
use std::path::PathBuf;

use plugyard_api::Error;
use plugyard_protocol::Setting;

use super::{Assignment, Origin, Settings, file, split};
use crate::text::{error, suggest};

pub(crate) const SUFFIX: &str = ".config.toml";

#[derive(Clone, Debug, Default)]
pub(crate) struct Sources {
    pub(crate) preset: Option<String>,
    variables: Vec<Assignment>,
    /// The names of the other variables that begin as ours do.
    other_variables: Vec<String>,
    explicit: Vec<Assignment>,
}

impl Sources {
    /// Takes every `PLUGYARD_ID__KEY` among `variables`.
    pub(crate) fn add_variables(&mut self, variables: impl IntoIterator<Item = (String, String)>) {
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

    /// A warning for each variable that has one underscore between an id and a key.
    pub(crate) fn near_misses(&self, ids: &[&str]) -> Vec<String> {
        let warning = |name: &String| {
            let prefixes =
                ids.iter().map(|id| format!("PLUGYARD_{}_", id.to_uppercase().replace('-', "_")));
            let prefix =
                prefixes.filter(|prefix| name.starts_with(prefix)).max_by_key(String::len)?;
            Some(format!(
                "{name} is ignored\nhelp: did you mean {prefix}_{}?",
                &name[prefix.len()..]
            ))
        };
        self.other_variables.iter().filter_map(warning).collect()
    }

    pub(crate) fn assign(
        &mut self,
        path: &str,
        value: Setting,
        origin: Origin,
    ) -> Result<(), Error> {
        let path = split(path).map_err(|problem| error!(Failed, "{problem}"))?;
        self.explicit.push(Assignment { path, value, origin });
        Ok(())
    }

    pub(crate) fn with_preset(&self, preset: Option<String>) -> Self {
        Self { preset, ..self.clone() }
    }

    /// Reads the files as they are now.
    pub(crate) fn read(&self, folders: &[PathBuf], environment: &str) -> Result<Settings, Error> {
        let preset = self.preset.as_deref().filter(|&preset| preset != "default");
        let (mut paths, mut files) = (Vec::new(), Vec::new());
        for name in ["default"].into_iter().chain(preset) {
            let mut found = false;
            for stem in [name.to_owned(), format!("{name}.{environment}")] {
                for folder in folders.iter().filter(|_| !name.contains('/')) {
                    let path = folder.join(format!("{stem}{SUFFIX}"));
                    let Some(assignments) = file::read(&path)? else { continue };
                    found = true;
                    paths.extend((!assignments.is_empty()).then_some(path));
                    files.extend(assignments);
                }
            }
            if !found && name != "default" {
                let help = suggest(name, presets(folders).iter().map(String::as_str));
                return Err(error!(
                    NotFound,
                    "there is no preset `{name}`: no {name}{SUFFIX}{help}"
                ));
            }
        }
        Ok(Settings { paths, files, overrides: [&self.variables[..], &self.explicit].concat() })
    }
}

/// The stem of each config file, such as `production` or `production.pool`.
pub(crate) fn presets(folders: &[PathBuf]) -> Vec<String> {
    let entries = folders.iter().flat_map(fs::read_dir).flatten().flatten();
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    let mut presets: Vec<_> =
        names.filter_map(|name| Some(name.strip_suffix(SUFFIX)?.to_owned())).collect();
    presets.sort();
    presets
}
