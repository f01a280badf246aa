//! `build`: compiles the plugin crates for release, and puts what is to run into a bundle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::rc::Rc;

use plugyard_api::Error;
use serde_json::{Value, json};
use toml_edit::{DocumentMut, Item};

use super::args::{Bundling, Selection, Shared};
use super::bundle::{Defaults, Draft, settings_in};
use super::host_file::{self, HostFile};
use super::output::{self, GOOD, plain};
use super::plan::FolderPlan;
use super::project::{Profile, Project};
use super::{Outcome, logger};
use crate::catalog::{self, PluginFile};
use crate::config;
use crate::text::{error, file_name, list};

pub(super) fn build(folder: &Path, flags: Bundling, shared: &Shared) -> Outcome {
    logger::install(None);
    catalog::check_folder(folder)?;
    let Bundling { out, single_feature, feature, config, choose } = flags;
    let (file, given) =
        (HostFile::read(folder)?, Selection { feature, config, choose, ..Selection::default() });
    let defaults = Defaults {
        features: file.named(&given),
        config: file.sources(&given)?.preset,
        choices: file.choices(&given),
    };
    if single_feature && defaults.features.is_empty() {
        return Err(error!(
            Failed,
            "`--single-feature` needs a feature\nhelp: name it with `--feature ID`"
        ));
    }
    let mut draft = Draft::begin(&out)?;
    let libraries = Project::build_once(folder, Profile::Release, !defaults.features.is_empty())
        .map_err(|error| error!(Failed, "{error}, so {} is as it was", out.display()))?;

    let whole = FolderPlan::with(folder, &given, &libraries)?;
    let mut plugins = runnable(&whole)?;
    if !single_feature && !defaults.features.is_empty() {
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
        // Any preset may be chosen later, by somebody who cannot mend it.
        config::check_syntax(&path)?;
        let content =
            if single_feature { trimmed(&path, &whole)?.into_bytes() } else { read(&path)? };
        draft.add(&name, &content)?;
    }

    // What is recorded is what a host will make of the bundle itself.
    let summary = summary(&FolderPlan::with(&draft.folder(), &given, &[])?, &draft.folder());
    draft.commit(defaults, summary.clone())?;
    if shared.json {
        output::json(&summary);
    } else {
        let (shown, ids) =
            (plain(out.display()), list(plugins.values().map(|file| &file.manifest.id)));
        output::out(format_args!(
            "{GOOD}built{GOOD:#} {shown}, with {ids}\n  run it with `plugyard run {shown}`"
        ));
    }
    Ok(ExitCode::SUCCESS)
}

/// The libraries of a plan in which nothing is skipped, by their names in the bundle.
fn runnable(plan: &FolderPlan) -> Result<BTreeMap<PathBuf, Rc<PluginFile>>, Error> {
    if !plan.skipped.is_empty() {
        let reasons: Vec<_> = plan.skipped.iter().map(ToString::to_string).collect();
        return Err(error!(
            Failed,
            "not everything would run, so nothing is written\n{}",
            reasons.join("\n")
        ));
    }
    let place = |file: &Rc<PluginFile>| {
        // A library keeps its distance from the native ones that it finds through `$ORIGIN`.
        let is_in_feature = file.path.parent().is_some_and(|folder| folder.ends_with("feature"));
        let folder = if file.is_fixture {
            "fixtures"
        } else if is_in_feature {
            "feature"
        } else {
            ""
        };
        (
            Path::new(folder).join(format!("{}-{}.so", file.manifest.id, file.manifest.version)),
            file.clone(),
        )
    };
    Ok(plan.steps.iter().map(|step| place(&plan.files[step.candidate])).collect())
}

/// The names of the libraries that lie among the plugins and are none.
fn native_libraries(folder: &Path) -> Vec<PathBuf> {
    let names = ["", "feature", "fixtures", "lib"].into_iter().flat_map(|inner| {
        let entries = fs::read_dir(folder.join(inner)).into_iter().flatten().flatten();
        entries.map(move |entry| Path::new(inner).join(entry.file_name()))
    });
    let is_native = |name: &PathBuf| {
        let (path, name) = (folder.join(name), file_name(name));
        let is_library = !name.starts_with('.') && (name.ends_with(".so") || name.contains(".so."));
        is_library && path.is_file() && catalog::read_manifest(&path) == Ok(None)
    };
    names.filter(is_native).collect()
}

/// A config file without what it says of features and environments that are left out.
fn trimmed(path: &Path, plan: &FolderPlan) -> Result<String, Error> {
    let text = config::read_text(path)?.unwrap_or_default();
    let mut file: DocumentMut =
        text.parse().map_err(|error| error!(Failed, "{}: {error}", path.display()))?;
    let ids: BTreeSet<_> =
        plan.steps.iter().map(|step| &*plan.files[step.candidate].manifest.id).collect();
    if !path.ends_with(host_file::NAME) {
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
        for name in names.iter().filter(|name| !plan.layout.contains_key(*name)) {
            environments.remove(name);
        }
    }
    Ok(file.to_string())
}

fn summary(plan: &FolderPlan, folder: &Path) -> Value {
    let mut contexts = BTreeMap::<_, BTreeMap<_, _>>::new();
    for manifest in plan.steps.iter().map(|step| &plan.files[step.candidate].manifest) {
        if let Some(own) = &manifest.context_of {
            contexts.entry(&own.environment).or_default().insert(&own.candidate, &manifest.id);
        }
    }
    let mut summary = plan.to_json(|step, entry| {
        entry["file"] = json!(plan.files[step.candidate].path.strip_prefix(folder).ok());
    });
    summary["contexts"] = json!(contexts);
    summary
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    fs::read(path).map_err(|error| error!(Failed, "{} cannot be read: {error}", path.display()))
}
