//! Strips tracking parameters from the URL of each new link.

#![forbid(unsafe_code)]

use links_contract::CLEAN_URL;
use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};

/// The settings under `[clean-urls]`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Config {
    /// A parameter goes if its name begins with one of these.
    prefixes: Vec<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self { prefixes: ["utm_", "fbclid", "gclid"].map(String::from).into() }
    }
}

/// Public, so that a program can link it instead of loading it.
#[derive(Debug)]
pub struct CleanUrls {
    prefixes: Vec<String>,
}

#[plugin(config = Config)]
impl Feature for CleanUrls {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        CLEAN_URL.optional().handle(cx, |this: &mut Self, _, url| Ok(this.clean(&url)))?;
        Ok(Self { prefixes: cx.config().prefixes.clone() })
    }
}

impl CleanUrls {
    /// Works on the text, so that all the rest of the URL stays exactly as it is.
    fn clean(&self, url: &str) -> String {
        let (rest, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
        let Some((page, query)) = rest.split_once('?') else { return url.to_owned() };
        let is_tracking = |pair: &str| self.prefixes.iter().any(|prefix| pair.starts_with(prefix));
        let kept: Vec<_> = query.split('&').filter(|pair| !is_tracking(pair)).collect();
        format!("{page}{}{}{fragment}", if kept.is_empty() { "" } else { "?" }, kept.join("&"))
    }
}

#[cfg(test)]
mod tests {
    use plugyard::testing::Kit;

    use super::*;

    #[test]
    fn only_tracking_parameters_go() -> Result {
        let test = Kit::<CleanUrls>::new().start()?;
        CLEAN_URL.declare(test.cx())?;
        let clean = |url: &str| CLEAN_URL.waterfall(test.cx(), &url.to_owned());
        assert_eq!(clean("http://a/?utm_source=x&q=a+b&gclid=1#utm_x")?, "http://a/?q=a+b#utm_x");
        assert_eq!(clean("http://a/?fbclid=1")?, "http://a/");
        assert_eq!(clean("http://a/#?utm_x")?, "http://a/#?utm_x");
        Ok(())
    }
}
