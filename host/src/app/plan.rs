//! What the manifests say, with no plugin code run.

use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;

use plugyard_common::catalog::{Catalog, PluginFile};
use plugyard_common::status::{Skipped, skipped_file, skipped_plugin};
use plugyard_common::{AsProblem, Error, error};
use plugyard_loader::{CrateLibrary, Disk, Scanner, check_folder, read_any_manifest};
use plugyard_planner::resolve::{self, Candidate, EnvironmentPlan, Goal};
use plugyard_project::{Bundle, Profile};
use plugyard_protocol::environment_of;
use plugyard_protocol::manifest::{MAIN, Manifest};
use serde_json::{Value, json};

use super::console::Console;
use super::host_file::HostFile;
use super::options::Selection;
use super::rebuild;

/// What would run of a folder, in which order, and what would be skipped.
#[derive(Debug)]
#[non_exhaustive]
pub struct Plan {
    /// In setup order.
    pub features: Vec<PlannedFeature>,
    /// The files that are wanted and would not run.
    pub skipped: Vec<Skipped>,
    /// What would run where, by the name of the environment.
    pub environments: BTreeMap<String, EnvironmentPlan>,
    /// Whether anything is set. Only plugin code can tell whether that is valid.
    pub has_settings: bool,
    /// The libraries that were built for it.
    pub(super) crates: Vec<CrateLibrary>,
    files: Vec<Rc<PluginFile>>,
    choices: BTreeMap<String, String>,
}

/// One build that would run.
#[derive(Debug)]
#[non_exhaustive]
pub struct PlannedFeature {
    /// The ids of its required dependencies, and of the optional ones that are there.
    pub dependencies: Vec<String>,
    pub(super) file: Rc<PluginFile>,
}

impl PlannedFeature {
    /// What it says of itself.
    pub fn manifest(&self) -> &Manifest {
        &self.file.manifest
    }

    /// Its file.
    pub fn path(&self) -> &Path {
        &self.file.path
    }
}

impl Plan {
    /// The plan for the libraries in `folder`. A bundle is verified first.
    pub fn new(folder: &Path, selection: &Selection, console: &dyn Console) -> Result<Self, Error> {
        Bundle::verify(folder)?;
        let plan = Self::with(folder, selection, Vec::new(), console)?;
        Ok(plan.warn_if_empty(folder, "\nhelp: for a folder of crates, add `--build`", console))
    }

    /// Like [`new`](Self::new), after building the plugin crates in `folder`.
    pub fn after_build(
        folder: &Path,
        selection: &Selection,
        console: &'static dyn Console,
    ) -> Result<Self, Error> {
        Bundle::verify(folder)?;
        super::console::start_log(console, <_>::default());
        let has_named = !HostFile::read(folder, selection)?.features.is_empty();
        let crates = rebuild::project(folder, Profile::Dev, has_named, console)?.build_once()?;
        Ok(Self::with(folder, selection, crates, console)?.warn_if_empty(folder, "", console))
    }

    /// As `plugyard check --json` prints it, with what `more` adds to the entry of each feature.
    #[doc(hidden)]
    pub fn to_json(&self, more: impl Fn(&PlannedFeature, &mut Value)) -> Value {
        let order = self.features.iter().map(|feature| {
            let (Manifest { id, version, .. }, file) =
                (feature.manifest(), feature.path().display());
            let mut entry = json!({"id": id, "version": version, "file": file.to_string()});
            more(feature, &mut entry);
            entry
        });
        json!({"order": Vec::from_iter(order), "skipped": self.skipped, "environments": self.environments})
    }

    /// With libraries that have been built elsewhere.
    pub(super) fn with(
        folder: &Path,
        selection: &Selection,
        crates: Vec<CrateLibrary>,
        console: &dyn Console,
    ) -> Result<Self, Error> {
        check_folder(folder)?;
        let (host_file, folders) = (HostFile::read(folder, selection)?, [folder.to_owned()]);
        let environment = environment_of(selection.environment.as_deref().unwrap_or(MAIN));
        let settings =
            host_file.sources(&selection.settings)?.read(&Disk, &folders, environment)?;
        let mut others = CrateLibrary::read(&crates);
        let linked = selection.program.iter().flat_map(|program| &program.features);
        others
            .plugins
            .splice(..0, linked.map(|own| Rc::new(PluginFile::linked(own.manifest.clone()))));
        let Catalog { plugins, broken, warnings, .. } = Scanner::default().scan(&folders, &others);
        resolve::check_names(&plugins, &host_file.features)?;
        let mut plan = Self::resolve(&plugins, &host_file.features, host_file.choices())?;

        warnings.iter().for_each(|text| console.warning(text));
        let ids: Vec<_> = plugins.iter().map(|file| file.id()).collect();
        for (_, error) in settings.unknown_features(&ids).iter().filter(|_| !ids.is_empty()) {
            console.warning(&error.to_string());
        }
        plan.skipped
            .splice(..0, broken.into_iter().map(|(path, problem)| skipped_file(&path, problem)));
        Ok(Self { has_settings: !settings.is_empty(), crates, ..plan })
    }

    /// The plan for the same files, were no feature named.
    pub(super) fn for_everything(&self) -> Result<Self, Error> {
        Self::resolve(&self.files, &[], self.choices.clone())
    }

    fn resolve(
        files: &[Rc<PluginFile>],
        named: &[String],
        choices: BTreeMap<String, String>,
    ) -> Result<Self, Error> {
        let candidates: Vec<_> = files.iter().map(|file| Candidate::new(file)).collect();
        let plan = resolve::resolve(&candidates, &Goal::new(named));
        let environments =
            plan.layout(&Vec::from_iter(files.iter().map(|file| &file.manifest)), &choices)?;
        let features = plan.steps.iter().map(|step| PlannedFeature {
            dependencies: step.dependencies.iter().map(|&at| files[at].id().to_owned()).collect(),
            file: files[step.candidate].clone(),
        });
        let skipped =
            plan.skipped.into_iter().map(|(at, problem)| skipped_plugin(&files[at], problem));
        let (features, skipped, files) = (features.collect(), skipped.collect(), files.to_vec());
        Ok(Self {
            features,
            skipped,
            environments,
            has_settings: false,
            crates: Vec::new(),
            files,
            choices,
        })
    }

    fn warn_if_empty(self, folder: &Path, help: &str, console: &dyn Console) -> Self {
        if self.files.is_empty() && self.skipped.is_empty() {
            console.warning(&format!("there is no plugin in {}{help}", folder.display()));
        }
        self
    }
}

/// The manifest of a library, or `None` if it is not a plugin.
pub fn inspect(path: &Path) -> Result<Option<Manifest>, Error> {
    let shown = path.display();
    match path.metadata() {
        Ok(metadata) if metadata.is_file() => {}
        Ok(_) => {
            return Err(error!(
                Failed,
                "{shown} is not a file\nhelp: for a folder, use `plugyard check`"
            ));
        }
        Err(error) => return Err(error!(NotFound, "{shown} cannot be read: {error}")),
    }
    read_any_manifest(path)
        .map_err(|error| error.to_error().with_message(format_args!("{shown} is refused\n{error}")))
}
