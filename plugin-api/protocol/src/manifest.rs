//! What a plugin says about itself.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use semver::{Version, VersionReq};
use serde::{Deserialize, Serialize};

/// The newest format that this host reads.
const FORMAT: u64 = 1;

/// The environment that features live in unless they say otherwise.
pub const MAIN: &str = "main";

/// The most bytes that a manifest may take.
pub const MAX_MANIFEST: u64 = 64 << 10;

/// What a plugin says about itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    format: u64,
    /// The id of its feature.
    pub id: String,
    /// The version of its feature.
    pub version: Version,
    /// When it is set up.
    #[serde(default)]
    pub tier: Tier,
    /// Its dependencies, as it declares them.
    #[serde(default)]
    pub requires: Vec<Requirement>,
    /// The contracts that it lists.
    #[serde(default)]
    pub contracts: Contracts,
    /// With none, it lives in `main`.
    #[serde(default)]
    pub environments: Vec<Environment>,
    /// A candidate for each of some contextual environments.
    #[serde(default)]
    pub chooses: BTreeMap<String, String>,
    /// The contextual environment that it gives a context.
    #[serde(default)]
    pub context_of: Option<ContextOf>,
    /// What a panic in it does.
    #[serde(default)]
    pub panic: PanicStrategy,
}

/// An environment that a plugin lives in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Environment {
    /// Its name.
    pub name: String,
    /// Whether it runs in several instances.
    #[serde(default)]
    pub multi: bool,
    /// With any, it is contextual.
    #[serde(default)]
    pub candidates: Vec<String>,
    /// The candidate that it has unless another is chosen.
    #[serde(default)]
    pub default: Option<String>,
    /// With this, the library carries a module for it.
    #[serde(default)]
    pub browser: Option<BrowserKind>,
}

/// What an environment is in a browser.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum BrowserKind {
    /// A page of its own.
    Window,
    /// A frame in a page.
    Iframe,
    /// A web worker.
    Worker,
}

/// One candidate of a contextual environment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ContextOf {
    /// The environment.
    pub environment: String,
    /// The candidate.
    pub candidate: String,
}

/// Ordered as they are set up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Tier {
    /// Set up first, and may compute settings.
    Service,
    /// Set up after every service.
    #[default]
    Feature,
}

/// A dependency on another feature.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Requirement {
    /// The id of that feature.
    pub id: String,
    /// The versions that will do.
    pub version: VersionReq,
    /// Whether the plugin runs without it too.
    #[serde(default)]
    pub optional: bool,
}

/// Within one environment, what counts is what a feature registers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Contracts {
    /// The event contracts that it listens to.
    pub listens: Vec<String>,
    /// The event contracts that it dispatches.
    pub emits: Vec<String>,
    /// The services that it provides.
    pub provides: Vec<String>,
}

/// What a panic does in a library.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PanicStrategy {
    /// The host catches it.
    #[default]
    Unwind,
    /// It ends the process.
    Abort,
}

/// Why a manifest is refused.
#[derive(Clone, Debug, PartialEq, Serialize, thiserror::Error)]
#[serde(tag = "kind", content = "facts", rename_all = "snake_case")]
#[expect(missing_docs, reason = "each message says it")]
pub enum ManifestError {
    #[error("its manifest is invalid: {cause}")]
    InvalidManifest { cause: String },
    #[error(
        "its manifest has format {format}, and this host reads format {FORMAT}\nhelp: upgrade plugyard"
    )]
    NewerManifest { format: u64 },
    #[error(
        "it holds more than one plugin\n\
         help: use `#[plugin]` once in a crate, and depend on contract crates, not on other plugins"
    )]
    SeveralPlugins,
}

/// Reads the section of a library that holds its manifest.
pub fn parse(section: &[u8]) -> Result<Manifest, ManifestError> {
    #[derive(Deserialize)]
    struct Header {
        format: u64,
    }

    let invalid = |cause: &dyn Display| ManifestError::InvalidManifest { cause: cause.to_string() };
    let text = str::from_utf8(section).map_err(|error| invalid(&error))?;
    let text = text.trim_end_matches([' ', '\0', '\n']);
    let mut headers = serde_json::Deserializer::from_str(text).into_iter::<Header>();
    let header = headers.next().ok_or_else(|| invalid(&"it is empty"))?;
    match header.map_err(|error| invalid(&error))?.format {
        FORMAT => {}
        0 => return Err(invalid(&"there is no format 0")),
        format => return Err(ManifestError::NewerManifest { format }),
    }
    if let Some(Ok(_)) = headers.next() {
        return Err(ManifestError::SeveralPlugins);
    }
    let manifest: Manifest = serde_json::from_str(text).map_err(|error| invalid(&error))?;
    let required = manifest.requires.iter().map(|requirement| &requirement.id);
    let places =
        manifest.environments.iter().flat_map(|own| own.candidates.iter().chain([&own.name]));
    if let Some(id) = required.chain(places).chain([&manifest.id]).find(|id| !is_valid_id(id)) {
        return Err(invalid(&format_args!("the id {id:?} is not spelled like a package name")));
    }
    Ok(manifest)
}

impl Manifest {
    /// The dependencies that are not optional.
    pub fn required(&self) -> impl Iterator<Item = &Requirement> {
        self.requires.iter().filter(|requirement| !requirement.optional)
    }

    /// The environments that it lives in.
    pub fn environment_names(&self) -> impl Iterator<Item = &str> {
        let listed = self.environments.iter().map(|environment| &*environment.name);
        listed.chain(self.environments.is_empty().then_some(MAIN))
    }

    /// Whether it lives in this environment.
    #[doc(hidden)]
    pub fn lives_in(&self, environment: &str) -> bool {
        self.environment_names().any(|name| name == environment)
    }

    /// What this environment is to it, if it has a module for it.
    #[doc(hidden)]
    pub fn browser_kind(&self, environment: &str) -> Option<BrowserKind> {
        self.environments.iter().find(|own| own.name == environment)?.browser
    }

    /// Whether `other` may stand for this plugin's `requirement`, which names its id.
    #[doc(hidden)]
    pub fn accepts(&self, requirement: &Requirement, other: &Self) -> bool {
        requirement.version.matches(&other.version) && other.tier <= self.tier
    }
}

/// Whether `id` is spelled like a package name.
pub fn is_valid_id(id: &str) -> bool {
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
