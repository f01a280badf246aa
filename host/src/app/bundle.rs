//! Compiles the plugin crates for release, and puts what is to run into a bundle.

use std::collections::{BTreeMap, BTreeSet};
use std::env::consts::DLL_SUFFIX;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use plugyard_common::catalog::PluginFile;
use plugyard_common::text::{file_name, with_slashes};
use plugyard_common::{Error, ErrorKind, error, problem};
use plugyard_loader::format::is_named_as_native_library;
use plugyard_loader::{Disk, check_folder, read_manifest};
use plugyard_planner::config;
use plugyard_project::{Defaults, Draft, HOST_FILE, Profile, Project, settings_in};
use serde_json::{Value, json};
use toml_edit::{DocumentMut, Item};

use super::console::Console;
use super::host_file::HostFile;
use super::options::Selection;
use super::plan::{Plan, PlannedFeature};
use super::rebuild;

/// What [`bundle`] has written.
#[derive(Debug)]
#[non_exhaustive]
pub struct Bundled {
    /// The id of each library in it.
    pub features: Vec<String>,
    /// What it runs, as its manifest has it.
    pub plan: Value,
}

/// Compiles the plugin crates in `folder` for release, and writes a bundle to `out` that runs `selection`
/// by default. With `only_selected`, it holds nothing else. After an error, `out` is as it was.
pub fn bundle(
    folder: &Path,
    out: &Path,
    selection: &Selection,
    only_selected: bool,
    console: &'static dyn Console,
) -> Result<Bundled, Error> {
    super::console::start_log(console, <_>::default());
    check_folder(folder)?;
    let file = HostFile::read(folder, selection)?;
    let defaults =
        Defaults { choices: file.choices(), features: file.features, config: file.config };
    let has_named = !defaults.features.is_empty();
    if only_selected && !has_named {
        return Err(error!(
            Failed,
            "`--single-feature` needs a feature\nhelp: name it with `--feature ID`"
        ));
    }
    let mut draft = Draft::begin(out)?;
    let crates = rebuild::project(folder, Profile::Release, has_named, console)
        .and_then(Project::build_once)
        .map_err(|error| {
            error.with_message(format_args!("{error}, so {} is as it was", out.display()))
        })?;

    let whole = Plan::with(folder, selection, crates, console)?;
    let mut plugins = runnable(&whole)?;
    if !only_selected && has_named {
        plugins.append(&mut runnable(&whole.for_everything()?)?);
    }
    if plugins.is_empty() {
        return Err(error!(Failed, "there is no plugin in {}", folder.display()));
    }
    for (name, file) in &plugins {
        draft.add(name, &read(&file.path)?)?;
        for (environment, module) in &file.modules {
            let name = Path::new("browser").join(environment).join(file_name(name).as_ref());
            draft.add(&name.with_extension("js"), module.source.as_bytes())?;
        }
    }
    for name in native_libraries(folder) {
        draft.add(&name, &read(&folder.join(&name))?)?;
    }
    for name in settings_in(folder) {
        let path = folder.join(&name);
        // Every preset is checked now, since whoever runs the bundle may choose any, and cannot edit it.
        config::meaning(&Disk, &path)?;
        let content =
            if only_selected { trimmed(&path, &whole)?.into_bytes() } else { read(&path)? };
        draft.add(&name, &content)?;
    }

    // What is recorded is what a host will make of the bundle itself.
    let plan =
        summary(&Plan::with(&draft.folder(), selection, Vec::new(), console)?, &draft.folder());
    draft.commit(defaults, plan.clone())?;
    Ok(Bundled { features: plugins.values().map(|file| file.id().to_owned()).collect(), plan })
}

/// The libraries of a plan in which nothing is skipped, by their names in the bundle.
fn runnable(plan: &Plan) -> Result<BTreeMap<PathBuf, Rc<PluginFile>>, Error> {
    if !plan.skipped.is_empty() {
        let reasons: Vec<_> = plan.skipped.iter().map(ToString::to_string).collect();
        let message =
            format!("not everything would run, so nothing is written\n{}", reasons.join("\n"));
        let value = json!({"kind": "features_skipped", "facts": {"skipped": plan.skipped}});
        return Err(problem::attach(ErrorKind::Failed, problem::render(&value, message)));
    }
    let place = |file: &Rc<PluginFile>| {
        // A plugin keeps its relative path to the native libraries that it finds through `$ORIGIN`.
        let is_in_feature = file.path.parent().is_some_and(|folder| folder.ends_with("feature"));
        let folder = if file.is_fixture {
            "fixtures"
        } else if is_in_feature {
            "feature"
        } else {
            ""
        };
        (
            Path::new(folder)
                .join(format!("{}-{}{DLL_SUFFIX}", file.manifest.id, file.manifest.version)),
            file.clone(),
        )
    };
    Ok(plan.features.iter().map(|own| place(&own.file)).collect())
}

/// The names of the libraries in the plugin folder that are not plugins.
fn native_libraries(folder: &Path) -> Vec<PathBuf> {
    let names = ["", "feature", "fixtures", "lib"].into_iter().flat_map(|inner| {
        let entries = fs::read_dir(folder.join(inner)).into_iter().flatten().flatten();
        entries.map(move |entry| Path::new(inner).join(entry.file_name()))
    });
    let is_native = |name: &PathBuf| {
        let (path, name) = (folder.join(name), file_name(name));
        let is_library = !name.starts_with('.') && is_named_as_native_library(&path);
        is_library && path.is_file() && matches!(read_manifest(&path), Ok(None))
    };
    names.filter(is_native).collect()
}

/// A config file without what it says of features and environments that are left out.
fn trimmed(path: &Path, plan: &Plan) -> Result<String, Error> {
    let text = config::read_text(&Disk, path)?.unwrap_or_default();
    let mut file: DocumentMut =
        text.parse().map_err(|error| error!(Failed, "{}: {error}", path.display()))?;
    let ids: BTreeSet<_> = plan.features.iter().map(|own| own.file.id()).collect();
    if !path.ends_with(HOST_FILE) {
        file.retain(|id, _| ids.contains(id));
        return Ok(file.to_string());
    }
    for key in ["features", "isolate"] {
        if let Some(list) = file.get_mut(key).and_then(Item::as_array_mut) {
            list.retain(|id| id.as_str().is_some_and(|id| ids.contains(id)));
        }
    }
    if let Some(environments) = file.get_mut("environments").and_then(Item::as_table_like_mut) {
        let names: Vec<_> = environments.iter().map(|(name, _)| name.to_owned()).collect();
        for name in names.iter().filter(|name| !plan.environments.contains_key(*name)) {
            environments.remove(name);
        }
    }
    Ok(file.to_string())
}

fn summary(plan: &Plan, folder: &Path) -> Value {
    let mut contexts = BTreeMap::<_, BTreeMap<_, _>>::new();
    for manifest in plan.features.iter().map(PlannedFeature::manifest) {
        if let Some(own) = &manifest.context_of {
            contexts.entry(&own.environment).or_default().insert(&own.candidate, &manifest.id);
        }
    }
    let mut summary = plan.to_json(|feature, entry| {
        entry["file"] = json!(feature.path().strip_prefix(folder).ok().map(with_slashes));
    });
    summary["contexts"] = json!(contexts);
    summary
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    fs::read(path).map_err(|error| error!(Failed, "{} cannot be read: {error}", path.display()))
}
