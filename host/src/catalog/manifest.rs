//! What a plugin says about itself.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use semver::{Version, VersionReq};
use serde::{Deserialize, Serialize};

/// The newest format that this host reads.
const FORMAT: u64 = 1;

/// The environment that features live in unless they say otherwise.
pub(crate) const MAIN: &str = "main";

/// The most bytes that a manifest may take.
pub(crate) const MAX_MANIFEST: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    format: u64,
    pub(crate) id: String,
    pub(crate) version: Version,
    #[serde(default)]
    pub(crate) tier: Tier,
    #[serde(default)]
    pub(crate) requires: Vec<Requirement>,
    #[serde(default)]
    pub(crate) contracts: Contracts,
    /// With none, it lives in `main`.
    #[serde(default)]
    pub(crate) environments: Vec<Environment>,
    /// A candidate for each of some contextual environments.
    #[serde(default)]
    pub(crate) chooses: BTreeMap<String, String>,
    #[serde(default)]
    pub(crate) context_of: Option<ContextOf>,
    #[serde(default)]
    pub(crate) panic: PanicStrategy,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Environment {
    pub(crate) name: String,
    #[serde(default)]
    pub(crate) multi: bool,
    /// With any, it is contextual.
    #[serde(default)]
    pub(crate) candidates: Vec<String>,
    #[serde(default)]
    pub(crate) default: Option<String>,
    /// With this, the library carries a module for it.
    #[serde(default)]
    pub(crate) browser: Option<BrowserKind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum BrowserKind {
    Window,
    Iframe,
    Worker,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ContextOf {
    pub(crate) environment: String,
    pub(crate) candidate: String,
}

/// Ordered as they are set up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Tier {
    Service,
    #[default]
    Feature,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Requirement {
    pub(crate) id: String,
    pub(crate) version: VersionReq,
    #[serde(default)]
    pub(crate) optional: bool,
}

/// Within one environment, what counts is what a feature registers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Contracts {
    pub(crate) listens: Vec<String>,
    pub(crate) emits: Vec<String>,
    pub(crate) provides: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum PanicStrategy {
    #[default]
    Unwind,
    Abort,
}

impl Manifest {
    pub(crate) fn parse(section: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Header {
            format: u64,
        }

        let invalid = |cause: &dyn Display| format!("its manifest is invalid: {cause}");
        let text = str::from_utf8(section).map_err(|error| invalid(&error))?;
        let text = text.trim_end_matches([' ', '\0', '\n']);
        let mut headers = serde_json::Deserializer::from_str(text).into_iter::<Header>();
        let header = headers.next().ok_or_else(|| invalid(&"it is empty"))?;
        match header.map_err(|error| invalid(&error))?.format {
            FORMAT => {}
            0 => return Err(invalid(&"there is no format 0")),
            newer => {
                return Err(format!(
                    "its manifest has format {newer}, and this host reads format {FORMAT}\n\
                     help: upgrade plugyard"
                ));
            }
        }
        if let Some(Ok(_)) = headers.next() {
            return Err("it holds more than one plugin\n\
                        help: use `#[plugin]` once in a crate, and depend on contract crates, \
                        not on other plugins"
                .to_owned());
        }
        let manifest: Self = serde_json::from_str(text).map_err(|error| invalid(&error))?;
        let required = manifest.requires.iter().map(|requirement| &requirement.id);
        let places =
            manifest.environments.iter().flat_map(|own| own.candidates.iter().chain([&own.name]));
        if let Some(id) = required.chain(places).chain([&manifest.id]).find(|id| !is_valid_id(id)) {
            return Err(invalid(&format_args!("the id {id:?} is not spelled like a package name")));
        }
        Ok(manifest)
    }

    pub(crate) fn required(&self) -> impl Iterator<Item = &Requirement> {
        self.requires.iter().filter(|requirement| !requirement.optional)
    }

    pub(crate) fn environment_names(&self) -> impl Iterator<Item = &str> {
        let listed = self.environments.iter().map(|environment| &*environment.name);
        listed.chain(self.environments.is_empty().then_some(MAIN))
    }

    pub(crate) fn lives_in(&self, environment: &str) -> bool {
        self.environment_names().any(|name| name == environment)
    }

    pub(crate) fn browser_kind(&self, environment: &str) -> Option<BrowserKind> {
        self.environments.iter().find(|own| own.name == environment)?.browser
    }

    /// Whether `other` may stand for this plugin's `requirement`, which names its id.
    pub(crate) fn accepts(&self, requirement: &Requirement, other: &Self) -> bool {
        requirement.version.matches(&other.version) && other.tier <= self.tier
    }
}

pub(crate) fn is_valid_id(id: &str) -> bool {
    id.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && id.chars().all(|letter| letter.is_alphanumeric() || matches!(letter, '-' | '_'))
}

impl Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id, self.version)
    }
}

impl Display for BrowserKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Display for Requirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id, self.version)
    }
}
