//! Checks what people send.

use serde::Deserialize;
use url::Url;

const MAX_URL: usize = 2048;
const MAX_SLUG: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewLink {
    pub(crate) url: String,
    pub(crate) slug: Option<String>,
}

impl NewLink {
    /// Takes JSON or a form. The body decides, since `curl -d` calls everything a form.
    pub(crate) fn parse(body: &[u8]) -> Result<Self, String> {
        let link = if body.trim_ascii_start().starts_with(b"{") {
            serde_json::from_slice(body)
        } else {
            serde_json::from_value(url::form_urlencoded::parse(body).collect())
        };
        let Self { url, slug } = link.map_err(|error| {
            format!("send `url`, and `slug` if you like, as a form or JSON: {error}")
        })?;
        slug.as_deref().map_or(Ok(()), check_slug)?;
        Ok(Self { url: check_url(&url)?, slug })
    }
}

/// The URL in its normal form, which is ASCII with no spaces or line breaks.
pub(crate) fn check_url(text: &str) -> Result<String, String> {
    let url = Url::parse(text).map_err(|error| format!("`url` is no URL: {error}"))?;
    if !["http", "https"].contains(&url.scheme()) {
        Err("`url` must begin with http:// or https://".to_owned())
    } else if url.as_str().len() > MAX_URL {
        Err(format!("`url` takes at most {MAX_URL} bytes"))
    } else {
        Ok(url.into())
    }
}

pub(crate) fn check_slug(slug: &str) -> Result<(), String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    if (1..=MAX_SLUG).contains(&slug.len()) && slug.bytes().all(is_allowed) {
        Ok(())
    } else {
        Err(format!("a slug is 1 to {MAX_SLUG} letters, digits, `-` or `_`"))
    }
}
