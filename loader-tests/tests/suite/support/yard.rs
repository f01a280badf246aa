//! One test's own corner of the file system: a plugin folder, and the journal that its plugins keep.

use std::cell::Cell;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use plugyard::{Builder, FeatureStatus, Host};
use tempfile::TempDir;

use super::system::write_whole;
use super::{Ask, AskClient, Plugin, SignalsDispatch, wait_until};

pub(crate) struct Yard {
    root: TempDir,
    /// How many lines of the journal have been taken.
    taken: Cell<usize>,
}

impl Yard {
    pub(crate) fn new(plugins: impl IntoIterator<Item = Plugin>) -> Self {
        let yard = Self { root: tempfile::tempdir().unwrap(), taken: Cell::new(0) };
        fs::create_dir(yard.folder()).unwrap();
        fs::write(yard.path("journal"), "").unwrap();
        plugins.into_iter().for_each(|plugin| yard.put(plugin));
        yard
    }

    /// A path beside the plugin folder.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub(crate) fn folder(&self) -> PathBuf {
        self.path("plugins")
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    pub(crate) fn bytes(&self, plugin: &Plugin) -> Vec<u8> {
        plugin.bytes(&self.path("journal"))
    }

    /// Puts the plugin in the folder as `ID.so`.
    pub(crate) fn put(&self, plugin: Plugin) {
        self.put_as(&format!("{}.so", plugin.id()), plugin);
    }

    pub(crate) fn put_as(&self, name: &str, plugin: Plugin) {
        self.write(name, self.bytes(&plugin));
    }

    /// Puts a file in the folder in one step.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let (draft, path) = (self.path("draft"), self.file(name));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        write_whole(&draft, content.as_ref());
        fs::rename(draft, path).unwrap();
    }

    pub(crate) fn remove(&self, name: &str) {
        fs::remove_file(self.file(name)).unwrap();
    }

    pub(crate) fn journal(&self) -> Vec<String> {
        let journal = fs::read_to_string(self.path("journal")).unwrap();
        journal
            .split_inclusive('\n')
            .filter_map(|line| line.strip_suffix('\n'))
            .map(str::to_owned)
            .collect()
    }

    /// What has been noted since the last time, parted by spaces.
    pub(crate) fn take(&self) -> String {
        let journal = self.journal();
        journal[self.taken.replace(journal.len())..].join(" ")
    }

    /// Adds a line, for a plugin that awaits it.
    pub(crate) fn note(&self, line: &str) {
        let mut journal = fs::File::options().append(true).open(self.path("journal")).unwrap();
        journal.write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    pub(crate) fn has_noted(&self, line: &str) -> bool {
        self.journal().iter().any(|noted| noted == line)
    }

    #[track_caller]
    pub(crate) fn wait_for(&self, line: &str) {
        wait_until(|| self.has_noted(line), || self.journal().join("\n"));
    }

    pub(crate) fn builder(&self) -> Builder {
        Host::builder().folder(self.folder()).copies_in(self.path("copies"))
    }

    /// A host in this process.
    pub(crate) fn host(&self) -> Host {
        self.builder().start().unwrap()
    }

    /// As `host`, with what boot has noted already taken.
    pub(crate) fn booted(&self) -> Host {
        let host = self.host();
        self.take();
        host
    }
}

/// Shorthand for a host in this process.
pub(crate) trait Driven {
    fn signal(&self, name: &str);
    fn client(&self, id: &str) -> AskClient;
    fn feature(&self, id: &str) -> FeatureStatus;
    fn running(&self) -> String;
    fn reason(&self, id: &str) -> String;
    fn pump_until(&mut self, condition: impl FnMut(&Host) -> bool);
}

impl Driven for Host {
    fn signal(&self, name: &str) {
        self.cx().dispatch_on_signal(name).unwrap();
    }

    fn client(&self, id: &str) -> AskClient {
        self.service_of::<dyn Ask>(id).unwrap()
    }

    fn feature(&self, id: &str) -> FeatureStatus {
        self.status().feature(id).unwrap_or_else(|| panic!("no {id} in {self:#?}")).clone()
    }

    fn running(&self) -> String {
        let features = self.status().features.into_iter();
        features
            .filter(|each| each.state == plugyard::State::Running)
            .map(|each| each.id)
            .collect::<Vec<_>>()
            .join(" ")
    }

    /// Why the feature of this id, or the file of this name, is skipped.
    fn reason(&self, id: &str) -> String {
        let mut skipped = self.status().skipped.into_iter();
        let own = skipped
            .find(|each| each.id.as_deref() == Some(id) || Path::new(&each.file).ends_with(id));
        own.unwrap_or_else(|| panic!("{id} is not skipped in {self:#?}")).reason
    }

    #[track_caller]
    fn pump_until(&mut self, mut condition: impl FnMut(&Host) -> bool) {
        let controller = self.controller();
        let is_done = || self.pump(Duration::from_millis(5)).is_ok() && condition(self);
        wait_until(is_done, || format!("{:#?}", controller.status()));
    }
}
