//! The programs and the libraries that a race needs.

use std::cell::Cell;
use std::ffi::OsStr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use bench_contract::BUILD_MARK;
use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection};
use plugyard_api::Result;
use serde_json::{Value, json};
use tempfile::TempDir;

const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../peers");

pub(crate) struct Stage {
    scratch: TempDir,
    folders: Cell<u32>,
    /// Where Cargo has put this program, and all else.
    built: PathBuf,
    pub(crate) listener: Library,
    pub(crate) sender: Library,
}

impl Stage {
    pub(crate) fn new() -> Result<Self> {
        let built = env::current_exe()?.with_file_name("");
        Ok(Self {
            scratch: tempfile::Builder::new().prefix("plugyard-bench-").tempdir()?,
            folders: Cell::new(0),
            listener: Library::read(&built.join("libbench_listener.so"))?,
            sender: Library::read(&built.join("libbench_sender.so"))?,
            built,
        })
    }

    pub(crate) fn empty_folder(&self) -> Result<PathBuf> {
        let folder =
            self.scratch.path().join(self.folders.replace(self.folders.get() + 1).to_string());
        fs::create_dir(&folder)?;
        Ok(folder)
    }

    /// A folder of that many listeners. Each but the first requires another, as in a binary tree.
    pub(crate) fn listeners(&self, count: usize) -> Result<PathBuf> {
        let folder = self.empty_folder()?;
        for at in 0..count {
            let parent = (at > 0).then(|| json!({"id": listener((at - 1) / 2), "version": "^1"}));
            self.listener.put(
                &folder,
                &listener(at),
                json!({"requires": Vec::from_iter(parent)}),
            )?;
        }
        Ok(folder)
    }

    /// A folder of these libraries, as they were built.
    pub(crate) fn folder_of(&self, libraries: &[&str]) -> Result<PathBuf> {
        let folder = self.empty_folder()?;
        for file in libraries.iter().map(|name| format!("lib{name}.so")) {
            fs::copy(self.built.join(&file), folder.join(file))?;
        }
        Ok(folder)
    }

    pub(crate) fn program(&self, name: &str) -> Command {
        Command::new(self.built.join(name))
    }

    /// The `plugyard` command, which leaves nothing outside the scratch folder.
    pub(crate) fn plugyard(&self, command: &str, argument: impl AsRef<OsStr>) -> Command {
        let mut plugyard = self.program("plugyard");
        plugyard.arg(command).arg(argument).env("TMPDIR", self.scratch.path());
        plugyard
    }

    pub(crate) fn rust_peer(&self, name: &str, arguments: &[&dyn AsRef<OsStr>]) -> Command {
        let mut peer = Command::new(self.built.join("../peers/release/peers"));
        peer.arg(name).args(arguments);
        peer
    }

    pub(crate) fn node_peer(&self, name: &str, arguments: &[&dyn AsRef<OsStr>]) -> Command {
        let mut peer = Command::new("node");
        peer.arg(format!("{PEERS}/node.js")).arg(name).args(arguments);
        peer
    }
}

/// The id of a listener.
pub(crate) fn listener(at: usize) -> String {
    if at == 0 { "listener".to_owned() } else { format!("listener-{at}") }
}

/// A built plugin, from which any number of others are made by rewriting bytes of a copy.
pub(crate) struct Library {
    bytes: Vec<u8>,
    manifest: Range<usize>,
}

impl Library {
    fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
        let file = ElfFile64::<LittleEndian>::parse(&*bytes)?;
        let section = file.section_by_name(".plugyard").and_then(|section| section.file_range());
        let (start, len) = section.ok_or("a plugin has no manifest")?;
        Ok(Self { manifest: start as usize..(start + len) as usize, bytes })
    }

    /// Writes it as `lib{id}.so`, with these fields in its manifest.
    pub(crate) fn put(&self, folder: &Path, id: &str, fields: Value) -> Result {
        let mut bytes = self.bytes.clone();
        let room = &mut bytes[self.manifest.clone()];
        let mut manifest: serde_json::Map<_, _> = serde_json::from_slice(room)?;
        // These hold their defaults, and make room for the new fields.
        manifest.retain(|key, _| {
            !["tier", "environments", "chooses", "context_of", "panic"].contains(&&**key)
        });
        manifest.insert("id".to_owned(), id.into());
        manifest.extend(fields.as_object().cloned().unwrap_or_default());
        room.copy_from_slice(
            format!("{:1$}", Value::from(manifest).to_string(), room.len()).as_bytes(),
        );
        Ok(fs::write(folder.join(format!("lib{id}.so")), bytes)?)
    }

    /// Writes another build of the listener, under a name that a host passes over.
    pub(crate) fn put_build(&self, folder: &Path, build: u64) -> Result<PathBuf> {
        let mut bytes = self.bytes.clone();
        let mark = bytes.windows(BUILD_MARK.len()).position(|window| window == BUILD_MARK);
        let number = mark.ok_or("the listener has no build number")? + BUILD_MARK.len();
        bytes[number..number + 8].copy_from_slice(&build.to_le_bytes());
        let path = folder.join(format!(".build-{build}"));
        fs::write(&path, bytes)?;
        Ok(path)
    }
}

/// What the command prints, if it succeeds.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output()?;
    if !output.status.success() {
        return Err(
            format!("{command:?} failed: {}", String::from_utf8_lossy(&output.stderr)).into()
        );
    }
    Ok(String::from_utf8(output.stdout)?)
}

/// A contestant in another process, which prints its own sample.
pub(crate) fn printed(mut command: Command) -> impl FnMut() -> Result<f64> {
    move || Ok(output(&mut command)?.trim().parse()?)
}

/// A child that is told to end when this is dropped.
pub(crate) struct Running(pub(crate) Child);

impl Drop for Running {
    fn drop(&mut self) {
        let child = rustix::process::Pid::from_child(&self.0);
        let _ = rustix::process::kill_process(child, rustix::process::Signal::TERM);
        drop(self.0.wait());
    }
}

impl Running {
    /// Starts a host, and returns once it has booted, with the lines that it logs from then on.
    pub(crate) fn host(command: &mut Command) -> Result<(Self, std::sync::mpsc::Receiver<String>)> {
        use std::io::BufRead;
        let mut host = Self(command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn()?);
        let log = std::io::BufReader::new(host.0.stderr.take().ok_or("it has no log")?);
        let (sender, lines) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            log.lines().map_while(Result::ok).for_each(|line| drop(sender.send(line)))
        });
        lines.iter().find(|line| line.contains("running ")).ok_or("the host has ended")?;
        Ok((host, lines))
    }
}
