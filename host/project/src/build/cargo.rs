//! Runs Cargo on plugin crates, and learns from its messages which libraries it has built.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::SystemTime;
use std::{env, fs, thread};

use anstream::adapter::strip_str;
use cargo_metadata::{Artifact, CompilerMessage, Message, PackageId};
use plugyard_loader::platform::process::guarded;

use super::workspace::{PluginCrate, Workspace, cannot_run};

/// How many of Cargo's own last lines explain a failure.
const KEPT_LINES: usize = 40;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Shown,
    Hidden,
}

/// One of Cargo's profiles.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Profile {
    /// The usual one.
    Dev,
    /// As with `--release`.
    Release,
}

/// Is given what Cargo and the compiler print, with its colours.
pub type Echo = Box<dyn Fn(&str) + Send + Sync>;

/// What one run of `cargo build` has said. All of its text has been printed too.
#[derive(Default)]
pub(super) struct Report {
    pub(super) has_succeeded: bool,
    pub(super) libraries: HashMap<PackageId, Library>,
    /// Stands for each crate in the build, in the version and with the features that it has there.
    pub(super) units: BTreeSet<String>,
    /// The folder of each package that has a path, and whether it has a build script.
    pub(super) local_packages: BTreeMap<PathBuf, bool>,
    /// When the last build script was over.
    pub(super) scripts_ended: Option<SystemTime>,
    /// The packages whose build script has been compiled, and has not been seen to succeed.
    pending_scripts: BTreeSet<PackageId>,
    pub(super) diagnostics: String,
}

pub(super) struct Library {
    pub(super) path: PathBuf,
    /// Whether Cargo has left it as it was.
    pub(super) is_fresh: bool,
}

pub(super) struct Cargo<'a> {
    pub(super) workspace: &'a Workspace,
    pub(super) profile: Profile,
    pub(super) echo: &'a Echo,
}

impl Cargo<'_> {
    /// One crate that fails does not hold up the others.
    pub(super) fn build(&self, plugins: &[&PluginCrate], progress: Progress) -> Report {
        let mut cargo = self.command("build");
        cargo.args(["--lib", "--keep-going", "--message-format=json-diagnostic-rendered-ansi"]);
        cargo.args(["--color=always"]).args((progress == Progress::Hidden).then_some("--quiet"));
        cargo.args(plugins.iter().flat_map(|plugin| ["--package", &plugin.id.repr]));
        guarded(&mut cargo, |child| Report::of(child, self.echo)).unwrap_or_else(|error| {
            let diagnostics = cannot_run(&error);
            log::error!(target: "plugyard", "{diagnostics}");
            Report { diagnostics, ..Report::default() }
        })
    }

    /// Makes the next build compile these again. `library` is the file of one of them.
    pub(super) fn clean(&self, plugins: &[&PluginCrate], library: &Path) {
        let mut cargo = self.command("clean");
        // Unlike `build`, it does not take the target from the configuration.
        let inside = library.strip_prefix(&self.workspace.outputs[0]).unwrap_or(library);
        if let [target, _profile, _file] = Vec::from_iter(inside)[..] {
            cargo.arg("--target").arg(target);
        }
        cargo.args(plugins.iter().flat_map(|plugin| ["--package", &plugin.name]));
        // If Cargo cannot be run, the build that follows says so.
        drop(guarded(&mut cargo, Child::wait_with_output));
    }

    fn command(&self, subcommand: &str) -> Command {
        let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
        cargo.current_dir(&self.workspace.directory).arg(subcommand);
        cargo.args((self.profile == Profile::Release).then_some("--release"));
        cargo
    }
}

impl Report {
    fn of(mut cargo: Child, echo: &Echo) -> io::Result<Self> {
        let (mut report, stdout, stderr) =
            (Self::default(), cargo.stdout.take(), cargo.stderr.take());
        let own_lines = thread::scope(|scope| {
            let echoing = scope.spawn(|| {
                let lines = stderr.into_iter().flat_map(|own| BufReader::new(own).split(b'\n'));
                let lines = lines.map_while(Result::ok);
                let lines = lines.map(|line| String::from_utf8_lossy(&line).into_owned());
                lines.inspect(|line| echo(line)).collect::<Vec<_>>()
            });
            let messages =
                stdout.into_iter().flat_map(|own| Message::parse_stream(BufReader::new(own)));
            messages.map_while(Result::ok).for_each(|message| report.take_in(message, echo));
            echoing.join().unwrap_or_default()
        });
        report.has_succeeded = cargo.wait()?.success();
        // Cargo does not tell of the end of a script that has failed.
        if !report.pending_scripts.is_empty() {
            report.scripts_ended = Some(SystemTime::now());
        }
        // A build script that fails, or a dependency that is not found, is told of only there.
        if !report.has_succeeded {
            for line in &own_lines[own_lines.len().saturating_sub(KEPT_LINES)..] {
                report.diagnostics.extend(strip_str(line).chain(["\n"]));
            }
        }
        Ok(report)
    }

    fn take_in(&mut self, message: Message, echo: &Echo) {
        match message {
            Message::CompilerArtifact(artifact) => self.take_artifact(artifact),
            Message::BuildScriptExecuted(script) => {
                self.pending_scripts.remove(&script.package_id);
                self.scripts_ended = Some(SystemTime::now());
            }
            Message::CompilerMessage(CompilerMessage { message, .. }) => {
                let rendered = message.rendered.unwrap_or(message.message);
                echo(rendered.strip_suffix('\n').unwrap_or(&rendered));
                self.diagnostics.extend(strip_str(&rendered));
            }
            _ => {}
        }
    }

    fn take_artifact(&mut self, artifact: Artifact) {
        let Artifact { package_id, manifest_path, target, features, filenames, fresh, .. } =
            artifact;
        self.units.insert(format!("{package_id} {features:?} {filenames:?}"));
        self.pending_scripts.extend(target.is_custom_build().then(|| package_id.clone()));
        if let Some(folder) =
            manifest_path.parent().filter(|_| package_id.repr.starts_with("path+"))
        {
            *self.local_packages.entry(folder.into()).or_default() |= target.is_custom_build();
        }
        if let Some(path) =
            filenames.into_iter().find(|file| file.extension() == Some(env::consts::DLL_EXTENSION))
        {
            self.libraries.insert(package_id, Library { path: path.into(), is_fresh: fresh });
        }
    }
}

/// Every file and folder that `library` was made from, as Cargo has noted beside it. That takes in
/// `include_str!`, what build scripts name, and path dependencies of path dependencies.
pub(super) fn inputs_of(library: &Path) -> Vec<PathBuf> {
    let rule = fs::read_to_string(library.with_extension("d")).unwrap_or_default();
    let files =
        rule.split_once(": ").map_or("", |(_, files)| files).trim_end().replace("\\ ", "\0");
    files
        .split(' ')
        .filter(|file| !file.is_empty())
        .map(|file| file.replace('\0', " ").into())
        .collect()
}
