//! Makes any number of different plugins from one built library, by rewriting bytes of a copy.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{LazyLock, Mutex};
use std::{env, fs};

use fixture_contract::{SCRIPT_SIZE, Script};
use serde_json::{Value, json};

use super::system::sections;

#[derive(Clone)]
pub(crate) struct Plugin {
    library: &'static str,
    pub(crate) manifest: Value,
    script: Script,
    modules: String,
}

pub(crate) fn probe(id: &str) -> Plugin {
    let manifest = json!({"format": 1, "id": id, "version": "1.0.0", "requires": []});
    Plugin { library: "probe", manifest, script: Script::default(), modules: String::new() }
}

pub(crate) fn shifted(id: &str) -> Plugin {
    Plugin { library: "shifted", ..probe(id) }
}

/// With edition 1 or 2 of its contract.
pub(crate) fn shop(id: &str, edition: usize) -> Plugin {
    Plugin { library: ["shop1", "shop2"][edition - 1], ..probe(id) }
}

pub(crate) fn lender(id: &str) -> Plugin {
    Plugin { library: "lender", ..probe(id) }
}

pub(crate) fn heavy(id: &str) -> Plugin {
    Plugin { library: "heavy", ..probe(id) }
}

pub(crate) fn waiter(id: &str) -> Plugin {
    Plugin { library: "waiter", ..probe(id) }
}

/// As Cargo names its file.
pub(crate) fn library_name(name: &str) -> String {
    format!("{}{name}{}", env::consts::DLL_PREFIX, env::consts::DLL_SUFFIX)
}

/// As `built`, even under `scripts/compat`.
pub(crate) fn built_today(name: &str) -> Vec<u8> {
    fs::read(env::current_exe().unwrap().with_file_name(library_name(name))).unwrap()
}

/// A library that Cargo has built beside this test.
pub(crate) fn built(name: &str) -> &'static [u8] {
    library(name).bytes
}

impl Plugin {
    pub(crate) fn with(mut self, field: &str, value: impl Into<Value>) -> Self {
        self.manifest[field] = value.into();
        self
    }

    pub(crate) fn version(self, version: &str) -> Self {
        self.with("version", version)
    }

    pub(crate) fn service(self) -> Self {
        self.with("tier", "service")
    }

    /// Takes names parted by spaces. `pool` is a multi environment.
    pub(crate) fn lives_in(self, names: &str) -> Self {
        self.with(
            "environments",
            Value::from_iter(
                names.split(' ').map(|name| json!({"name": name, "multi": name == "pool"})),
            ),
        )
    }

    /// Adds a browser environment to those that it lives in.
    pub(crate) fn module(mut self, name: &str, kind: &str, source: &str) -> Self {
        let mut environments =
            self.manifest["environments"].as_array().cloned().unwrap_or_default();
        match environments.iter_mut().find(|own| own["name"] == name) {
            Some(listed) => listed["browser"] = kind.into(),
            None => environments.push(json!({"name": name, "browser": kind})),
        }
        self.modules += &format!("{name}\0{source}\0");
        self.with("environments", environments)
    }

    /// Takes `id` or `id requirement`, led by `?` if it is optional.
    pub(crate) fn requires(mut self, dependency: &str) -> Self {
        let (id, version) = dependency.split_once(' ').unwrap_or((dependency, "*"));
        let entry = json!({"id": id.trim_start_matches('?'), "version": version, "optional": id.starts_with('?')});
        self.manifest["requires"].as_array_mut().unwrap().push(entry);
        self
    }

    /// Requires `id`, and connects to its service.
    pub(crate) fn uses(self, id: &str) -> Self {
        self.requires(id).on("connect", id)
    }

    pub(crate) fn on(mut self, trigger: &str, steps: &str) -> Self {
        self.script.steps.insert(trigger.to_owned(), steps.to_owned());
        self
    }

    pub(crate) fn tag(mut self, tag: impl ToString) -> Self {
        self.script.tag = tag.to_string();
        self
    }

    pub(crate) fn id(&self) -> &str {
        self.manifest["id"].as_str().unwrap()
    }

    pub(super) fn bytes(&self, journal: &Path) -> Vec<u8> {
        let Library { bytes, headers, script } = library(self.library);
        let mut bytes = bytes.to_vec();
        let text = json!(Script { journal: journal.to_owned(), ..self.script.clone() }).to_string();
        if let Some(script) = script {
            bytes[script..script + SCRIPT_SIZE]
                .copy_from_slice(format!("{text:SCRIPT_SIZE$}").as_bytes());
        }
        // The new content goes at the end, and the section's offset and size are pointed at it.
        let manifest = format!("{}  \0\0", self.manifest);
        for (header, content) in headers.into_iter().zip([&manifest, &self.modules]) {
            let Some(header) = header else { continue };
            sections::point_at_end(&mut bytes, header, content.as_bytes());
        }
        // Valgrind takes an empty section at the very end for a broken file.
        bytes.push(0);
        bytes
    }
}

#[derive(Clone, Copy)]
struct Library {
    bytes: &'static [u8],
    /// Where the sections of the manifest and of the modules are described.
    headers: [Option<usize>; 2],
    script: Option<usize>,
}

fn library(name: &str) -> Library {
    static KNOWN: LazyLock<Mutex<HashMap<String, Library>>> = LazyLock::new(Mutex::default);
    *KNOWN.lock().unwrap().entry(name.to_owned()).or_insert_with(|| {
        let file = library_name(name);
        // `scripts/compat` has built these at an earlier commit.
        let old = env::var_os("PLUGYARD_OLD_PLUGINS").map(|folder| Path::new(&folder).join(&file));
        let path = old
            .filter(|old| old.exists())
            .unwrap_or_else(|| env::current_exe().unwrap().with_file_name(file));
        let bytes =
            &*fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display())).leak();
        let (constants, headers) = sections::find(bytes);
        let blank = [&fixture_contract::MARK[..], &[b' '; 64]].concat();
        let script =
            bytes[constants.clone()].windows(blank.len()).position(|window| window == blank);
        Library { bytes, headers, script: script.map(|at| at + constants.start) }
    })
}
