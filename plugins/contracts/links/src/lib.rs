//! What the link shortener tells other plugins, and where it lets them take part.

use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};

/// What happens to links. Pages and other environments hear of it too.
#[events(remote)]
pub trait LinkEvents {
    /// A link has been created.
    fn on_created(&mut self, cx: &Cx, slug: &str, url: &str) {}

    /// Somebody is being redirected, `at` this many seconds after 1970.
    fn on_visited(&mut self, cx: &Cx, slug: &str, at: u64) {}
}

/// Questions about links.
#[service]
pub trait Links {
    /// The short URL of this slug, if there is such a link.
    fn short_url(&self, slug: &str) -> Result<Option<String>>;
}

/// A waterfall that each new link's URL passes through before it is stored.
pub const CLEAN_URL: Hook<String, String> = Hook::new("links.clean_url");

/// Asks about each new link's URL, once it is cleaned. It is stored only if every handler allows it.
pub const CHECK_URL: Hook<String, Verdict> = Hook::new("links.check_url");

/// What a handler of [`CHECK_URL`] says of a link. One that cannot tell returns an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// It may be stored.
    Allowed,
    /// It may not.
    Refused,
}
