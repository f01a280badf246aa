//! Asks Cargo which plugin crates a folder has.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use cargo_metadata::{DependencyKind, Metadata, MetadataCommand, Package, PackageId};
use plugyard_loader::platform::process::guarded;
use semver::Version;

pub(super) struct Workspace {
    pub(super) root: PathBuf,
    /// Where Cargo is run, which decides what configuration it reads.
    pub(super) directory: PathBuf,
    /// Where its builds write.
    pub(super) outputs: Vec<PathBuf>,
    pub(super) members: Vec<PathBuf>,
    pub(super) plugins: Vec<PluginCrate>,
    /// The folders of the plugins, and of the path dependencies that are known without a build.
    pub(super) packages: BTreeSet<PathBuf>,
}

pub(super) struct PluginCrate {
    pub(super) id: PackageId,
    pub(super) name: String,
    pub(super) version: Version,
    pub(super) library_name: String,
    pub(super) folder: PathBuf,
    pub(super) is_fixture: bool,
}

/// The workspaces of a folder, and what Cargo said of each manifest that it could not read.
#[derive(Default)]
pub(super) struct Discovery {
    pub(super) workspaces: Vec<Workspace>,
    pub(super) unreadable: BTreeMap<PathBuf, String>,
}

impl Discovery {
    /// The workspace around `folder`, and those of the plugins that lie in it by themselves.
    /// `manifests` are all that are in it.
    pub(super) fn of(folder: &Path, mut manifests: Vec<PathBuf>) -> Self {
        let around = folder.ancestors().map(|own| own.join("Cargo.toml")).find(|own| own.is_file());
        // Any other manifest belongs to an unrelated crate, which is ignored even if it is broken.
        let may_have_plugins = |path: &PathBuf| {
            fs::read_to_string(path).map_or(true, |text| text.contains("plugyard"))
        };
        manifests.retain(may_have_plugins);
        manifests.sort_by_key(|path| path.components().count());
        let mut found = Self::default();
        for manifest in around.into_iter().chain(manifests) {
            if !found.covers(&manifest) {
                crate::new::restore_sdk(&manifest);
                match Workspace::read(&manifest, folder) {
                    Ok(workspace) => found.workspaces.push(workspace),
                    Err(problem) => drop(found.unreadable.insert(manifest, problem)),
                }
            }
        }
        found
    }

    fn covers(&self, manifest: &Path) -> bool {
        let is_in = |known: &Workspace| {
            manifest.parent() == Some(&known.root)
                || known.members.iter().any(|member| member == manifest)
                || known.outputs.iter().any(|output| manifest.starts_with(output))
        };
        let mut broken = self.unreadable.keys().filter_map(|path| path.parent());
        self.workspaces.iter().any(is_in) || broken.any(|root| manifest.starts_with(root))
    }

    pub(super) fn plugins(&self) -> impl Iterator<Item = (&Workspace, &PluginCrate)> {
        self.workspaces.iter().flat_map(|own| own.plugins.iter().map(move |plugin| (own, plugin)))
    }

    /// Another plugin whose library Cargo would write to the same file.
    pub(super) fn same_name_as(
        &self,
        home: &Workspace,
        plugin: &PluginCrate,
    ) -> Option<&PluginCrate> {
        let has_same_name = |(workspace, other): &(&Workspace, &PluginCrate)| {
            other.id != plugin.id
                && other.library_name == plugin.library_name
                && workspace.outputs[0] == home.outputs[0]
        };
        self.plugins().find(has_same_name).map(|(_, other)| other)
    }
}

impl Workspace {
    /// The workspace of `manifest`, with those of its plugin crates that lie in `within`.
    fn read(manifest: &Path, within: &Path) -> Result<Self, String> {
        let directory = manifest.parent().unwrap_or(within).to_owned();
        let metadata = metadata(manifest, &directory)?;
        let plugin = |package: &Package| {
            let library = package.targets.iter().find(|target| target.is_cdylib())?;
            package.dependencies.iter().find(|dependency| dependency.name == "plugyard-api")?;
            let folder = folder_of(package);
            Some(PluginCrate {
                id: package.id.clone(),
                name: package.name.to_string(),
                version: package.version.clone(),
                library_name: library.name.clone(),
                is_fixture: folder.strip_prefix(within).ok()?.iter().any(|name| name == "fixtures"),
                folder,
            })
        };
        let plugins: Vec<_> = metadata.packages.iter().filter_map(plugin).collect();

        let mut packages = BTreeSet::new();
        let mut open: Vec<_> = plugins.iter().map(|plugin| plugin.folder.clone()).collect();
        while let Some(next) = open.pop() {
            let member = metadata.packages.iter().find(|package| folder_of(package) == next);
            if packages.insert(next) {
                let dependencies = member.into_iter().flat_map(|package| &package.dependencies);
                let built = dependencies.filter(|each| each.kind != DependencyKind::Development);
                open.extend(built.filter_map(|each| each.path.clone().map(PathBuf::from)));
            }
        }
        let outputs = [metadata.target_directory].into_iter().chain(metadata.build_directory);
        Ok(Self {
            root: metadata.workspace_root.into(),
            directory,
            outputs: outputs.map(PathBuf::from).collect(),
            members: metadata.packages.into_iter().map(|own| own.manifest_path.into()).collect(),
            plugins,
            packages,
        })
    }

    /// The files beside the manifests that tell Cargo how to build, whether or not they exist.
    pub(super) fn configuration(&self) -> Vec<PathBuf> {
        let names =
            [".cargo/config.toml", ".cargo/config", "rust-toolchain.toml", "rust-toolchain"];
        let around =
            self.directory.ancestors().flat_map(|folder| names.map(|name| folder.join(name)));
        let home = env::var_os("CARGO_HOME").map(PathBuf::from);
        let home = home.or_else(|| Some(env::home_dir()?.join(".cargo")));
        around.chain(home.map(|home| home.join("config.toml"))).collect()
    }
}

fn metadata(manifest: &Path, directory: &Path) -> Result<Metadata, String> {
    let mut command = MetadataCommand::new().manifest_path(manifest).no_deps().cargo_command();
    let output = guarded(command.current_dir(directory), |child| child.wait_with_output());
    let output = output.map_err(|error| cannot_run(&error))?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).trim_end().to_owned());
    }
    MetadataCommand::parse(String::from_utf8_lossy(&output.stdout))
        .map_err(|error| error.to_string())
}

pub(super) fn cannot_run(error: &io::Error) -> String {
    format!(
        "Cargo cannot be run: {error}\nhelp: `start` and `build` need it; `plugyard run` does not"
    )
}

fn folder_of(package: &Package) -> PathBuf {
    package.manifest_path.parent().unwrap_or(&package.manifest_path).into()
}
