//! What a program offers to plugins, as a file for their authors.

use std::fmt::{self, Display};
use std::path::Path;
use std::str::FromStr;

use plugyard_common::{Error, error};
use plugyard_planner::compat::LinkedFeature;
use serde::{Deserialize, Serialize};

const FORMAT: u64 = 1;

/// What a program offers to plugins: its id and its version, its linked features, and the types of their
/// events, services, slots and hooks.
///
/// It displays as JSON, and parses from that. With such a file, an author who does not have the program can
/// use `plugyard check --program`, `plugyard compat --program` and [`Kit::program`](crate::testing::Kit::program).
///
/// ```
/// let host = plugyard::Host::builder().program("editor", "1.4.0").start()?;
/// let text = host.interface().to_string();
/// assert_eq!(text.parse::<plugyard::Interface>()?, host.interface());
/// # Ok::<(), plugyard::Error>(())
/// ```
///
/// Any thread may use it. Parsing fails if the text is not an interface, or has the format of a later release.
#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    /// The program itself comes first, if it has an id.
    pub(crate) features: Vec<LinkedFeature>,
}

#[derive(Serialize, Deserialize)]
struct Document<T> {
    plugyard_interface: u64,
    features: T,
}

impl Interface {
    /// Reads it from a file. Fails if that cannot be read, or holds something else.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let shown = path.as_ref().display();
        let text = std::fs::read_to_string(&path)
            .map_err(|error| error!(NotFound, "{shown} cannot be read: {error}"))?;
        text.parse()
            .map_err(|error: Error| error.with_message(format_args!("{shown} is refused: {error}")))
    }
}

impl Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let document = Document { plugyard_interface: FORMAT, features: &self.features };
        f.write_str(&serde_json::to_string_pretty(&document).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for Interface {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // A shell on Windows may have put a byte order mark first.
        let text = text.trim_start_matches('\u{feff}');
        let invalid = |error| error!(Failed, "it is not the interface of a program: {error}");
        match serde_json::from_str::<Document<serde::de::IgnoredAny>>(text)
            .map_err(invalid)?
            .plugyard_interface
        {
            FORMAT => Ok(Self {
                features: serde_json::from_str::<Document<_>>(text).map_err(invalid)?.features,
            }),
            other => Err(error!(
                Failed,
                "it has format {other}, and this release reads format {FORMAT}\nhelp: upgrade plugyard"
            )),
        }
    }
}
