//! Asks Cargo what the plugin crates are, and has it build them. Its own messages go to stderr.

use std::collections::{BTreeSet, HashMap};
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

use cargo_metadata::{
    Artifact, CompilerMessage, Message, MetadataCommand, Package, PackageId, Target,
};
use semver::Version;

use crate::catalog::read_manifest;
use crate::cli::output;

pub(super) struct Workspace {
    pub(super) manifest: PathBuf,
    profile: Profile,
    members: Vec<PathBuf>,
    pub(super) plugins: Vec<PluginCrate>,
    /// Of the plugins and their path dependencies.
    pub(super) source_folders: BTreeSet<PathBuf>,
}

pub(super) struct PluginCrate {
    pub(super) id: PackageId,
    pub(super) name: String,
    pub(super) folder: PathBuf,
    pub(super) is_fixture: bool,
    version: Version,
    /// Where Cargo puts it, unless it is told to build for another target.
    library: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Shown,
    Hidden,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Profile {
    Dev,
    Release,
}

impl Workspace {
    /// The workspace of `manifest`, with those of its plugin crates that lie in `within`.
    pub(super) fn read(manifest: &Path, within: &Path, profile: Profile) -> Result<Self, String> {
        let metadata = MetadataCommand::new().manifest_path(manifest).no_deps().exec();
        let metadata = metadata.map_err(|error| match error {
            cargo_metadata::Error::CargoMetadata { stderr } => stderr.trim_end().to_owned(),
            other => {
                format!("{other}\nhelp: `start` and `build` need Cargo; `plugyard run` does not")
            }
        })?;
        let output = metadata.target_directory.join(if profile == Profile::Dev {
            "debug"
        } else {
            "release"
        });
        let folder = |package: &Package| {
            PathBuf::from(package.manifest_path.parent().unwrap_or(&package.manifest_path))
        };
        let plugins =
            metadata.packages.iter().filter(|package| is_plugin(package)).filter_map(|package| {
                let is_fixture = folder(package)
                    .strip_prefix(within)
                    .ok()?
                    .iter()
                    .any(|name| name == "fixtures");
                Some(PluginCrate {
                    id: package.id.clone(),
                    name: package.name.to_string(),
                    folder: folder(package),
                    version: package.version.clone(),
                    library: output.join(format!("deps/lib{}.so", cdylib(package)?.name)).into(),
                    is_fixture,
                })
            });
        let plugins: Vec<_> = plugins.collect();

        let mut source_folders = BTreeSet::new();
        let mut open: Vec<_> = plugins.iter().map(|plugin| plugin.folder.clone()).collect();
        while let Some(next) = open.pop() {
            let member = metadata.packages.iter().find(|package| folder(package) == next);
            if source_folders.insert(next) {
                let dependencies = member.into_iter().flat_map(|package| &package.dependencies);
                let built = dependencies
                    .filter(|each| each.kind != cargo_metadata::DependencyKind::Development);
                open.extend(built.filter_map(|each| each.path.clone().map(PathBuf::from)));
            }
        }
        let members =
            metadata.packages.iter().map(|package| package.manifest_path.clone().into()).collect();
        Ok(Self {
            profile,
            manifest: metadata.workspace_root.join("Cargo.toml").into(),
            members,
            plugins,
            source_folders,
        })
    }

    pub(super) fn covers(&self, manifest: &Path) -> bool {
        self.manifest == manifest || self.members.iter().any(|member| member == manifest)
    }

    /// All versions of a `cdylib` share one file name. So when a version is put back, Cargo finds
    /// its earlier build fresh although the file holds the other.
    pub(super) fn clean_other_versions(&self) {
        for plugin in &self.plugins {
            if let Ok(Some(built)) = read_manifest(&plugin.library)
                && built.version != plugin.version
            {
                // If Cargo cannot be run, the build that follows says so.
                drop(self.cargo("clean").args(["--quiet", "--package", &plugin.name]).status());
            }
        }
    }

    fn cargo(&self, subcommand: &str) -> Command {
        let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
        cargo.current_dir(self.manifest.parent().unwrap_or(&self.manifest)).stdin(Stdio::null());
        cargo.arg(subcommand).args((self.profile == Profile::Release).then_some("--release"));
        cargo
    }

    /// The library of each crate that built. One that fails does not hold up the others.
    pub(super) fn build(
        &self,
        plugins: &[&PluginCrate],
        progress: Progress,
        diagnostics: &mut String,
    ) -> HashMap<PackageId, PathBuf> {
        if plugins.is_empty() {
            return HashMap::new();
        }
        let mut cargo = self.cargo("build");
        cargo.args(["--lib", "--keep-going", "--message-format=json-diagnostic-rendered-ansi"]);
        cargo.args((progress == Progress::Hidden).then_some("--quiet"));
        cargo.args(plugins.iter().flat_map(|plugin| ["--package", &plugin.id.repr]));
        let libraries = collect_libraries(cargo.stdout(Stdio::piped()), diagnostics);
        libraries
            .inspect_err(|error| log::error!(target: "plugyard", "Cargo cannot be run: {error}"))
            .unwrap_or_default()
    }
}

fn cdylib(package: &Package) -> Option<&Target> {
    package.targets.iter().find(|target| target.is_cdylib())
}

fn is_plugin(package: &Package) -> bool {
    cdylib(package).is_some()
        && package.dependencies.iter().any(|dependency| dependency.name == "plugyard-api")
}

fn collect_libraries(
    cargo: &mut Command,
    diagnostics: &mut String,
) -> io::Result<HashMap<PackageId, PathBuf>> {
    let (mut child, mut libraries) = (cargo.spawn()?, HashMap::new());
    let messages = child
        .stdout
        .take()
        .into_iter()
        .flat_map(|output| Message::parse_stream(BufReader::new(output)));
    for message in messages.map_while(Result::ok) {
        match message {
            Message::CompilerArtifact(Artifact { package_id, filenames, .. }) => {
                let library = filenames.into_iter().find(|file| file.extension() == Some("so"));
                libraries.extend(library.map(|library| (package_id, library.into())));
            }
            Message::CompilerMessage(CompilerMessage { message, .. }) => {
                let rendered = message.rendered.unwrap_or(message.message);
                output::err(rendered.strip_suffix('\n').unwrap_or(&rendered));
                diagnostics.extend(anstream::adapter::strip_str(&rendered));
            }
            _ => {}
        }
    }
    child.wait()?;
    Ok(libraries)
}

/// Every file that the compiler read for `library`, as Cargo has noted beside it. That takes in
/// `include_str!`, and path dependencies of path dependencies.
pub(super) fn files_read_for(library: &Path) -> Vec<PathBuf> {
    let rule = fs::read_to_string(library.with_extension("d")).unwrap_or_default();
    let files =
        rule.split_once(": ").map_or("", |(_, files)| files).trim_end().replace("\\ ", "\0");
    files
        .split(' ')
        .filter(|file| !file.is_empty())
        .map(|file| file.replace('\0', " ").into())
        .collect()
}
