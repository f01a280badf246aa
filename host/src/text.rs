//! Small helpers for messages.

use std::borrow::Cow;
use std::fmt::Display;
use std::path::Path;

/// An [`Error`](plugyard_api::Error) of this kind, with a formatted message.
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        plugyard_api::Error::new(plugyard_api::ErrorKind::$kind, format_args!($($message)+))
    };
}
pub(crate) use error;

/// A list in a message shows this many items.
const MAX_LISTED: usize = 8;

/// The known name that `name` is most likely a typo of.
pub(crate) fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    let allowed = name.chars().count().div_ceil(3);
    let close = known.into_iter().filter(|known| known.len().abs_diff(name.len()) <= allowed);
    let scored = close.map(|known| (strsim::osa_distance(&name, &known.to_lowercase()), known));
    scored.min().filter(|&(distance, _)| distance <= allowed).map(|(_, known)| known)
}

/// A line of help to append to "there is no `name`": the nearest name, or else those that exist.
pub(crate) fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    match nearest(name, known.iter().copied()) {
        Some(nearest) => format!("\nhelp: did you mean `{nearest}`?"),
        None if known.is_empty() => String::new(),
        None => {
            format!("\nhelp: choose from {}", list(known.iter().map(|name| format!("`{name}`"))))
        }
    }
}

/// `a, b and c`, cut short when there are many.
pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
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
pub(crate) fn file_name(path: &Path) -> Cow<'_, str> {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy()
}
