//! Tells a workspace where the Plugyard crates are.
//!
//! Crates ask for them by version, and only the top workspace says where they are, by a patch. So a
//! contract from anywhere else gets the same copy as the plugin that uses it.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::{fs, io};

use plugyard_common::text::with_slashes;
use plugyard_loader::platform::files::real_path;
use plugyard_protocol::BoxError;
use tempfile::NamedTempFile;
use toml_edit::{Array, DocumentMut, InlineTable, Item, Table, value};

use super::{CrateKind, sdk};

/// Each crate that an author names, and its place in the copy.
const API: (&str, &str) = ("plugyard-api", "plugin-api");
const HOST: (&str, &str) = ("plugyard", "host");

const PATCH_COMMENT: &str = "\n# The Plugyard crates are not published, so this says where they are. After a clone, run `plugyard sdk`.\n";

const CARGO_CONFIG: &str = "\
# `cargo package` does not read the patch in Cargo.toml, so here it is again.
[patch.crates-io]
plugyard-api.path = \".plugyard-sdk/plugin-api\"
";

pub(super) struct Workspace {
    root: PathBuf,
    manifest: DocumentMut,
}

/// Unpacks the crates for a workspace that has been cloned without them. If that fails, so does Cargo, with the path.
pub(crate) fn restore_sdk(manifest: &Path) {
    let workspace = manifest.parent().and_then(|folder| Workspace::around(folder).ok()?);
    drop(workspace.map(|workspace| workspace.ensure_sdk()));
}

impl Workspace {
    /// The one that `folder` belongs to, or would belong to.
    pub(super) fn around(folder: &Path) -> Result<Option<Self>, BoxError> {
        for root in folder.ancestors() {
            let path = root.join("Cargo.toml");
            let manifest: DocumentMut = match fs::read_to_string(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                text => text?.parse().map_err(|error| format!("{}: {error}", path.display()))?,
            };
            if manifest.contains_key("workspace") {
                let this = Self { root: root.to_owned(), manifest };
                let is_outside = this
                    .entries("exclude")
                    .chain([Path::new("target")])
                    .any(|entry| folder.starts_with(root.join(entry)));
                return Ok((!is_outside).then_some(this));
            }
        }
        Ok(None)
    }

    pub(super) fn of_one_crate(folder: &Path, manifest: &str) -> Result<Self, BoxError> {
        Ok(Self {
            root: folder.to_owned(),
            manifest: format!("{manifest}\n[workspace]\n").parse()?,
        })
    }

    pub(super) fn add_member(&mut self, folder: &Path) -> Result<(), BoxError> {
        let member = folder.strip_prefix(&self.root)?;
        let patterns = [member.to_owned(), member.with_file_name("*")];
        if folder == self.root
            || self.entries("members").any(|entry| patterns.iter().any(|own| own == entry))
        {
            return Ok(());
        }
        self.append("members", &with_slashes(member))
    }

    /// Gives it the dependencies that a new crate inherits, unless it has them.
    pub(super) fn add_dependencies(&mut self, kind: CrateKind) -> Result<(), BoxError> {
        if kind == CrateKind::Program && self.points_to_sdk(["workspace", "dependencies", API.0]) {
            return Err("this workspace has the Plugyard crates of the first release\nhelp: run `plugyard sdk` first".into());
        }
        // Cargo warns of a patch that nothing uses.
        for own @ (name, _) in
            [API].into_iter().chain((kind != CrateKind::Contract).then_some(HOST))
        {
            if self.find(["workspace", "dependencies", name]).is_none() {
                self.depend_on(own)?;
                write_if_missing(&self.root.join(".gitignore"), "/target\n")?;
            }
        }
        if kind == CrateKind::Contract && self.points_to_sdk(["patch", "crates-io", API.0]) {
            write_if_missing(&self.root.join(".cargo/config.toml"), CARGO_CONFIG)?;
        }
        self.ensure_sdk()
    }

    /// Also turns the dependencies by path that the first release wrote into patches.
    pub(super) fn replace_sdk(&mut self) -> Result<(), BoxError> {
        if !sdk::is_carried() {
            return Err(
                "this command was built from a package, so it does not carry their sources".into(),
            );
        }
        let is_ours = |(name, _): &(&str, _)| {
            [["patch", "crates-io", name], ["workspace", "dependencies", name]]
                .into_iter()
                .any(|keys| self.points_to_sdk(keys))
        };
        let ours = Vec::from_iter([API, HOST].into_iter().filter(is_ours));
        if ours.is_empty() {
            return Err(format!("its manifest does not take them from {}", sdk::FOLDER).into());
        }
        ours.into_iter().try_for_each(|own| self.depend_on(own))?;
        sdk::unpack(&self.root)
    }

    /// Returns its root.
    pub(super) fn save(self) -> Result<PathBuf, BoxError> {
        let (file, text) = (real_path(&self.root.join("Cargo.toml"))?, self.manifest.to_string());
        if fs::read_to_string(&file)? != text {
            // The author's manifest is replaced in one step, so a full disk cannot cut it short.
            let mut draft = NamedTempFile::new_in(file.parent().unwrap_or(&self.root))?;
            draft.write_all(text.as_bytes())?;
            draft.as_file().set_permissions(file.metadata()?.permissions())?;
            draft.persist(file)?;
        }
        Ok(self.root)
    }

    fn depend_on(&mut self, (name, place): (&str, &str)) -> Result<(), BoxError> {
        let dependency = &mut self.manifest["workspace"]["dependencies"]
            .or_insert(Item::Table(Table::new()))[name];
        if !dependency.is_table_like() {
            *dependency = value(InlineTable::new());
        }
        dependency["version"] = value(env!("CARGO_PKG_VERSION"));
        dependency.as_table_like_mut().and_then(|own| own.remove("path"));
        if name == HOST.0 {
            dependency["default-features"].or_insert(value(false));
        }
        dependency.as_inline_table_mut().into_iter().for_each(|own| own.fmt());
        if !sdk::is_carried() {
            return Ok(());
        }
        let (mut outer, mut inner) = (Table::new(), Table::new());
        outer.set_implicit(true);
        inner.decor_mut().set_prefix(PATCH_COMMENT);
        let patches = self.manifest["patch"].or_insert(Item::Table(outer))["crates-io"]
            .or_insert(Item::Table(inner));
        if patches.get(name).is_none() {
            patches[name]["path"] = value(format!("{}/{place}", sdk::FOLDER));
        }
        if self.entries("exclude").any(|entry| entry == Path::new(sdk::FOLDER)) {
            Ok(())
        } else {
            self.append("exclude", sdk::FOLDER)
        }
    }

    fn ensure_sdk(&self) -> Result<(), BoxError> {
        let is_needed =
            [API, HOST].iter().any(|(name, _)| self.points_to_sdk(["patch", "crates-io", name]));
        if is_needed && sdk::is_carried() && !self.root.join(sdk::FOLDER).exists() {
            sdk::unpack(&self.root)
        } else {
            Ok(())
        }
    }

    fn find(&self, keys: [&str; 3]) -> Option<&Item> {
        keys.into_iter().try_fold(self.manifest.as_item(), |item, key| item.get(key))
    }

    fn points_to_sdk(&self, keys: [&str; 3]) -> bool {
        let path = self.find(keys).and_then(|dependency| dependency.get("path")?.as_str());
        path.is_some_and(|path| Path::new(path).starts_with(sdk::FOLDER))
    }

    fn entries(&self, key: &str) -> impl Iterator<Item = &Path> + use<'_> {
        let list = self.manifest["workspace"].get(key).and_then(Item::as_array);
        list.into_iter().flatten().filter_map(|entry| entry.as_str()).map(Path::new)
    }

    fn append(&mut self, key: &str, entry: &str) -> Result<(), BoxError> {
        let list = self.manifest["workspace"][key].or_insert(value(Array::new())).as_array_mut();
        list.ok_or(format!("`workspace.{key}` is not a list"))?.push(entry);
        Ok(())
    }
}

fn write_if_missing(file: &Path, text: &str) -> io::Result<()> {
    if file.exists() {
        return Ok(());
    }
    fs::create_dir_all(file.parent().unwrap_or(file)).and_then(|()| fs::write(file, text))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn workspace(root: &Path, rest: &str) -> Workspace {
        fs::write(root.join("Cargo.toml"), format!("[workspace.dependencies]\n{rest}")).unwrap();
        Workspace::around(root).unwrap().unwrap()
    }

    #[test]
    fn an_upgrade_takes_a_plain_version_and_leaves_a_committed_copy_visible_to_git() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join(sdk::FOLDER)).unwrap();
        let patch = "[patch.crates-io]\nplugyard-api.path = '.plugyard-sdk/plugin-api'";
        let mut own = workspace(root.path(), &format!("plugyard-api = '0.0.1'\n{patch}"));
        own.replace_sdk().unwrap();
        let text = fs::read_to_string(own.save().unwrap().join("Cargo.toml")).unwrap();
        assert!(text.contains(concat!("version = \"", env!("CARGO_PKG_VERSION"))), "{text}");
        let has = |name| root.path().join(sdk::FOLDER).join(name).exists();
        assert_eq!(["plugin-api", ".gitignore"].map(has), [true, false]);
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 3);
    }

    #[test]
    fn a_program_needs_newer_crates_than_those_of_the_first_release() {
        let root = tempfile::tempdir().unwrap();
        let mut own = workspace(root.path(), "plugyard-api.path = '.plugyard-sdk/plugin-api'");
        let error = own.add_dependencies(CrateKind::Program).unwrap_err();
        assert!(error.to_string().contains("plugyard sdk"));
        own.replace_sdk().unwrap();
        own.add_dependencies(CrateKind::Program).unwrap();
    }
}
