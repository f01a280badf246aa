//! Small helpers for messages.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::path::Path;

use serde::Serialize;

/// An [`Error`](crate::Error) of this kind, with a formatted message and no further facts.
#[macro_export]
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorKind::$kind, format_args!($($message)+))
    };
}

/// A list in a message shows this many items.
const MAX_LISTED: usize = 8;

/// The known name that `name` is most likely a typo of.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    let allowed = name.chars().count().div_ceil(3);
    let close = known.into_iter().filter(|known| known.len().abs_diff(name.len()) <= allowed);
    let scored = close.map(|known| (strsim::osa_distance(&name, &known.to_lowercase()), known));
    scored.min().filter(|&(distance, _)| distance <= allowed).map(|(_, known)| known)
}

/// What somebody may have meant by an unknown name.
///
/// It displays as a line of help to append to "there is no `name`", and serializes as the nearest name.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(transparent)]
pub struct Suggestion {
    /// The name that it is most likely a typo of.
    pub nearest: Option<String>,
    #[serde(skip)]
    choices: String,
}

/// Suggests the nearest of the `known` names, or else all of them.
pub fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Suggestion {
    let known: Vec<_> = known.into_iter().collect();
    Suggestion {
        nearest: nearest(name, known.iter().copied()).map(str::to_owned),
        choices: list(known.iter().map(|name| format!("`{name}`"))),
    }
}

impl Display for Suggestion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.nearest {
            Some(nearest) => write!(f, "\nhelp: did you mean `{nearest}`?"),
            None if self.choices.is_empty() => Ok(()),
            None => write!(f, "\nhelp: choose from {}", self.choices),
        }
    }
}

/// `a, b and c`, cut short when there are many.
pub fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let mut items = items.into_iter();
    let mut shown: Vec<_> = items.by_ref().take(MAX_LISTED).map(|item| item.to_string()).collect();
    match items.count() {
        0 => {}
        more => shown.push(format!("{more} more")),
    }
    match shown.pop() {
        Some(last) if !shown.is_empty() => format!("{} and {last}", shown.join(", ")),
        only => only.unwrap_or_default(),
    }
}

/// The last part of a path, which is how messages name a plugin's file.
pub fn file_name(path: &Path) -> Cow<'_, str> {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy()
}

/// A relative path as a file that is read on any system spells it.
pub fn with_slashes(path: &Path) -> String {
    Vec::from_iter(path.iter().map(|part| part.to_string_lossy())).join("/")
}

/// Whether it is a control character, or one that reverses the direction of text.
pub fn is_special(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The same JSON, with nothing in it that a terminal would obey. JSON itself escapes only some of that.
pub fn escape_json(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for letter in json.chars() {
        match letter {
            _ if letter != '\n' && is_special(letter) => {
                text += &format!("\\u{:04x}", u32::from(letter));
            }
            _ => text.push(letter),
        }
    }
    text
}
