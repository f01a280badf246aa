//! Which log records to show.

use std::fmt::{self, Display};
use std::str::FromStr;

use log::LevelFilter;
use plugyard_common::{Error, error};
use plugyard_protocol::manifest::is_valid_id;
use serde::{Deserialize, Serialize};

/// A level for each feature, written as for `RUST_LOG`: `warn,stats=debug,http::hyper=off`.
///
/// A name is a feature's id, or `plugyard` for the host itself, and then perhaps a module. The longest
/// name that fits a record counts. The default is `info`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct LogFilter {
    default: LevelFilter,
    /// Shortest name first.
    rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Rule {
    feature: String,
    /// Empty for the whole feature.
    module: String,
    level: LevelFilter,
}

impl LogFilter {
    /// The level for the records of one module of a feature.
    pub(super) fn level_of(&self, feature: &str, module: &str) -> LevelFilter {
        let is_within = |module: &str, outer: &str| {
            module.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
        };
        // A feature's own modules begin with the name of its crate, which need not be repeated.
        let fits = |rule: &&Rule| {
            let own = || format!("{}::{}", feature.replace('-', "_"), rule.module);
            rule.module.is_empty() || is_within(module, &rule.module) || is_within(module, &own())
        };
        let mut rules = self.rules.iter().filter(|rule| rule.feature == feature);
        rules.rfind(fits).map_or(self.default, |rule| rule.level)
    }

    /// The most verbose level of any module of this feature.
    pub(super) fn max_of(&self, feature: &str) -> LevelFilter {
        let rules =
            self.rules.iter().filter(|rule| rule.feature == feature && !rule.module.is_empty());
        rules.map(|rule| rule.level).fold(self.level_of(feature, ""), Ord::max)
    }

    pub(super) fn max(&self) -> LevelFilter {
        self.rules.iter().map(|rule| rule.level).fold(self.default, Ord::max)
    }
}

impl Default for LogFilter {
    fn default() -> Self {
        LevelFilter::Info.into()
    }
}

impl From<LevelFilter> for LogFilter {
    fn from(default: LevelFilter) -> Self {
        Self { default, rules: Vec::new() }
    }
}

impl FromStr for LogFilter {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let level = |text: &str| {
            text.trim().parse().map_err(|_| {
                error!(
                    Failed,
                    "`{text}` is not a log level\nhelp: use off, error, warn, info, debug or trace, as in `warn,stats=debug`"
                )
            })
        };
        let mut filter = Self::default();
        for part in text.split(',').map(str::trim).filter(|part| !part.is_empty()) {
            let Some((name, own)) = part.split_once('=') else {
                filter.default = level(part)?;
                continue;
            };
            let (feature, module) = name.trim().split_once("::").unwrap_or((name.trim(), ""));
            if !is_valid_id(feature) {
                return Err(error!(Failed, "`{feature}` is not the id of a feature"));
            }
            filter.rules.push(Rule {
                feature: feature.into(),
                module: module.into(),
                level: level(own)?,
            });
        }
        filter.rules.sort_by_key(|rule| rule.module.len());
        Ok(filter)
    }
}

impl Display for LogFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.default)?;
        self.rules.iter().try_for_each(|Rule { feature, module, level }| {
            write!(f, ",{feature}{}{module}={level}", if module.is_empty() { "" } else { "::" })
        })
    }
}

impl TryFrom<String> for LogFilter {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<LogFilter> for String {
    fn from(filter: LogFilter) -> Self {
        filter.to_string()
    }
}

#[cfg(test)]
mod tests {
    use log::LevelFilter::*;

    use super::*;

    #[test]
    fn the_longest_name_that_fits_counts() {
        let filter: LogFilter =
            "a-b::db=TRACE, warn,a-b=error,a-b::hyper=off,c=debug,".parse().unwrap();
        for (feature, module, level) in [
            ("a-b", "a_b", Error),
            ("a-b", "a_b::db::pool", Trace),
            ("a-b", "a_b::dbx", Error),
            ("a-b", "hyper::proto", Off),
            ("c", "hyper", Debug),
            ("cd", "cd", Warn),
        ] {
            assert_eq!(filter.level_of(feature, module), level, "{feature} {module}");
        }
        assert_eq!(["a-b", "c", "d"].map(|id| filter.max_of(id)), [Trace, Debug, Warn]);
        assert_eq!(filter.to_string().parse(), Ok(filter));
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, named) in [("verbose", "`verbose`"), ("a=loud", "`loud`"), ("a b=info", "`a b`")]
        {
            assert!(text.parse::<LogFilter>().unwrap_err().to_string().starts_with(named));
        }
    }
}
