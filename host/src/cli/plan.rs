//! `check` and `inspect`: what the manifests say, with no plugin code run.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::ExitCode;
use std::rc::Rc;

use plugyard_api::Error;
use plugyard_protocol::environment_of;
use serde_json::{Value, json};

use super::args::{Selection, Shared, Survey};
use super::bundle::Bundle;
use super::host_file::HostFile;
use super::output::{self, DOUBTFUL, FAINT, STRONG, block, plain};
use super::project::{Profile, Project};
use super::{Outcome, logger};
use crate::catalog::{self, MAIN, Manifest, PanicStrategy, PluginFile, Scanner, Skipped};
use crate::config::Settings;
use crate::reload::LooseLibrary;
use crate::resolve::{self, Candidate, Goal, Layout, Site, Step};
use crate::text::{error, file_name, suggest};

/// The plan for one folder.
pub(super) struct FolderPlan {
    pub(super) files: Vec<Rc<PluginFile>>,
    pub(super) steps: Vec<Step>,
    pub(super) skipped: Vec<Skipped>,
    pub(super) layout: Layout,
    /// Those that it has built.
    pub(super) libraries: Vec<LooseLibrary>,
    choices: BTreeMap<String, String>,
    has_settings: bool,
}

impl FolderPlan {
    pub(super) fn new(Survey { dir, build, selection }: &Survey) -> Result<Self, Error> {
        Bundle::verify(dir)?;
        let mut libraries = Vec::new();
        if *build {
            logger::install(None);
            let has_named = !HostFile::read(dir)?.named(selection).is_empty();
            libraries = Project::build_once(dir, Profile::Dev, has_named)?;
        }
        let plan = Self::with(dir, selection, &libraries)?;
        if plan.files.is_empty() && plan.skipped.is_empty() {
            let help = if *build { "" } else { "\nhelp: for a folder of crates, add `--build`" };
            output::warning(format_args!("there is no plugin in {}{help}", dir.display()));
        }
        Ok(Self { libraries, ..plan })
    }

    /// With libraries that have been built elsewhere. Prints its warnings.
    pub(super) fn with(
        folder: &Path,
        selection: &Selection,
        libraries: &[LooseLibrary],
    ) -> Result<Self, Error> {
        catalog::check_folder(folder)?;
        let (host_file, folders) = (HostFile::read(folder)?, [folder.to_owned()]);
        let (named, settings) = (
            host_file.named(selection),
            host_file
                .sources(selection)?
                .read(&folders, environment_of(selection.env.as_deref().unwrap_or(MAIN)))?,
        );
        let loose = LooseLibrary::read(libraries);
        let mut catalog = Scanner::default().scan(&folders, &loose.plugins);
        catalog.broken.extend(loose.broken);
        let files = &catalog.plugins;
        resolve::check_names(files, &named)?;
        let mut plan = Self::resolve(files, &named, host_file.choices(selection))?;

        catalog.warnings.iter().for_each(output::warning);
        let ids: Vec<_> = files.iter().map(|file| &*file.manifest.id).collect();
        settings
            .strays(&ids)
            .iter()
            .filter(|_| !ids.is_empty())
            .for_each(|(_, message)| output::warning(message));
        plan.has_settings = settings != Settings::default();
        let broken = catalog.broken.into_iter().map(|(path, reason)| Skipped::file(&path, reason));
        plan.skipped.splice(..0, broken);
        Ok(plan)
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
        let manifests: Vec<_> = files.iter().map(|file| &file.manifest).collect();
        let layout =
            plan.layout(&manifests, &choices).map_err(|problem| error!(Failed, "{problem}"))?;
        let skipped =
            plan.skipped.into_iter().map(|(at, reason)| Skipped::plugin(&files[at], reason));
        let (files, steps, skipped) = (files.to_vec(), plan.steps, skipped.collect());
        Ok(Self {
            files,
            steps,
            skipped,
            layout,
            libraries: Vec::new(),
            choices,
            has_settings: false,
        })
    }

    /// What an environment has come to, if it is contextual.
    pub(super) fn candidate_of(&self, name: &str) -> Result<Option<String>, Error> {
        let help = || suggest(name, self.layout.keys().map(String::as_str));
        let site = self
            .layout
            .get(name)
            .ok_or_else(|| error!(NotFound, "there is no environment `{name}`{}", help()))?;
        match site.browser {
            Some(kind) => Err(error!(
                Failed,
                "`{name}` is a browser's {kind}\nhelp: leave out `--env`, and open the link that is printed"
            )),
            None => Ok(site.candidate.clone()),
        }
    }

    /// What runs where, unless all of it runs in `main`.
    pub(super) fn print_layout(&self) {
        for (name, Site { multi, candidate, browser, features }) in
            self.layout.iter().filter(|_| self.layout.len() > 1)
        {
            let kind = [
                multi.then(|| " (multi)".to_owned()),
                browser.map(|kind| format!(" ({kind})")),
                candidate.as_ref().map(|candidate| format!(" (as {candidate})")),
            ];
            let kind: String = kind.into_iter().flatten().collect();
            output::out(format_args!(
                "\nin {STRONG}{name}{STRONG:#}{kind}\n  {}",
                features.join(", ")
            ));
        }
    }

    /// `more` adds to the entry of each step.
    pub(super) fn to_json(&self, more: impl Fn(&Step, &mut Value)) -> Value {
        let order = self.steps.iter().map(|step| {
            let PluginFile { manifest, path, .. } = &*self.files[step.candidate];
            let mut entry = json!({"id": manifest.id, "version": manifest.version, "file": path.display().to_string()});
            more(step, &mut entry);
            entry
        });
        json!({"order": order.collect::<Vec<_>>(), "skipped": self.skipped, "environments": self.layout})
    }
}

pub(super) fn print_skipped(skipped: &[Skipped]) {
    for each in skipped {
        let text = block(each, 2);
        let (word, rest) = text.split_once(' ').unwrap_or_default();
        output::out(format_args!("\n{DOUBTFUL}{word}{DOUBTFUL:#} {rest}"));
    }
}

pub(super) fn check(survey: &Survey, shared: &Shared) -> Outcome {
    let plan = FolderPlan::new(survey)?;
    if shared.json {
        output::json(&plan.to_json(|_, _| {}));
    } else {
        let row = |step: &Step| {
            let PluginFile { manifest, path, .. } = &*plan.files[step.candidate];
            vec![manifest.id.clone(), manifest.version.to_string(), file_name(path).into_owned()]
        };
        let rows: Vec<_> = plan.steps.iter().map(row).collect();
        output::table(&rows, |_, column| [STRONG, <_>::default(), FAINT][column])
            .iter()
            .for_each(output::out);
        plan.print_layout();
        print_skipped(&plan.skipped);
        output::out(format_args!("\n{} to run, {} skipped", plan.steps.len(), plan.skipped.len()));
        if plan.has_settings {
            output::err(
                "note: checking the keys and values of the settings takes plugin code; `plugyard config` does that",
            );
        }
    }
    Ok(if plan.skipped.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub(super) fn inspect(path: &Path, shared: &Shared) -> Outcome {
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
    match catalog::read_manifest(path)
        .map_err(|reason| error!(Failed, "{shown} is refused\n{reason}"))?
    {
        manifest if shared.json => output::json(&manifest),
        Some(manifest) => print_manifest(&manifest),
        None => output::out(format_args!("{} has no manifest, so it is no plugin", plain(shown))),
    }
    Ok(ExitCode::SUCCESS)
}

fn print_manifest(manifest: &Manifest) {
    let requires = |optional| {
        manifest
            .requires
            .iter()
            .filter(move |edge| edge.optional == optional)
            .map(ToString::to_string)
    };
    let fields: [(_, Vec<_>); 8] = [
        (
            "lives in",
            manifest
                .environments
                .iter()
                .map(|own| {
                    own.browser.map_or(own.name.clone(), |kind| format!("{} ({kind})", own.name))
                })
                .collect(),
        ),
        ("tier", vec![format!("{:?}", manifest.tier).to_lowercase()]),
        ("requires", requires(false).collect()),
        ("optional", requires(true).collect()),
        ("provides", manifest.contracts.provides.clone()),
        ("listens", manifest.contracts.listens.clone()),
        ("emits", manifest.contracts.emits.clone()),
        (
            "panic",
            (manifest.panic == PanicStrategy::Abort)
                .then(|| "abort".to_owned())
                .into_iter()
                .collect(),
        ),
    ];
    output::out(format_args!("{STRONG}{}{STRONG:#}", plain(manifest)));
    for (name, values) in fields.iter().filter(|(_, values)| !values.is_empty()) {
        output::out(format_args!("  {FAINT}{name:9}{FAINT:#} {}", plain(values.join("; "))));
    }
}
