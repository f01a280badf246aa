//! Creates and follows short links.

#![forbid(unsafe_code)]

mod input;
#[cfg(test)]
mod tests;

use std::time::UNIX_EPOCH;

use http_contract::{Http, HttpClient, Request, Response, route, route_async};
use input::NewLink;
use links_contract::{CHECK_URL, CLEAN_URL, LinkEvents, LinkEventsDispatch, Verdict};
use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::json;
use store_contract::{Store, StoreClient};

const TABLE: &str = "links";

/// How many random slugs are tried before the space counts as full.
const ATTEMPTS: usize = 20;

#[derive(Clone, Serialize, Deserialize)]
struct Config {
    /// What short links begin with. By default, the address of the server.
    base_url: Option<String>,
    /// Of the slugs that are made up.
    slug_length: u8,
}

impl Default for Config {
    fn default() -> Self {
        Self { base_url: None, slug_length: 6 }
    }
}

struct Links {
    config: Config,
    http: HttpClient,
    store: StoreClient,
}

#[plugin(requires(http = "^1", store = "^1"), emits(LinkEvents), provides(links_contract::Links), config = Config)]
impl Feature for Links {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        let config = cx.config().clone();
        input::check_slug(&random_slug(config.slug_length))
            .map_err(|why| format!("`slug_length`: {why}"))?;
        CLEAN_URL.declare(cx)?;
        CHECK_URL.declare(cx)?;
        route_async(cx, "POST", "/links", Self::create)?;
        route(cx, "GET", "/{slug}", Self::follow)?;
        Ok(Self { config, http: cx.service::<dyn Http>()?, store: cx.service::<dyn Store>()? })
    }
}

impl Links {
    async fn create(this: This<Self>, request: Request) -> Result<Response> {
        let NewLink { url, slug } = match NewLink::parse(&request.body) {
            Ok(link) => link,
            Err(why) => return Ok(Response::error(400, why)),
        };
        // Other plugins' output is checked like anybody else's.
        let url = input::check_url(&CLEAN_URL.waterfall_async(&this, &url).await?)?;
        match CHECK_URL.parallel_async(&this, &url).await {
            Ok(verdicts) if verdicts.contains(&Verdict::Refused) => {
                Ok(Response::error(422, "this link is not allowed"))
            }
            Ok(_) => this.update(|links| links.store(&this, &url, slug))?,
            Err(error) => {
                log::warn!("a link could not be checked: {error}");
                Ok(Response::error(503, "this link cannot be checked just now"))
            }
        }
    }

    /// Nothing is awaited here, so of two requests for one slug exactly one gets it.
    fn store(&mut self, cx: &Cx, url: &str, slug: Option<String>) -> Result<Response> {
        let candidates = match slug {
            Some(chosen) => vec![chosen],
            None => (0..ATTEMPTS).map(|_| random_slug(self.config.slug_length)).collect(),
        };
        for slug in candidates {
            if !self.http.has_route(&format!("/{slug}"))? && self.store.insert(TABLE, &slug, url)? {
                cx.dispatch_on_created(&slug, url)?;
                let short = format!("{}/{slug}", self.base_url()?);
                let response = Response::json(&json!({"slug": slug, "url": url, "short": short}));
                return Ok(response.with_status(201).with_header("location", short));
            }
        }
        Ok(Response::error(409, "this slug is taken"))
    }

    fn follow(&mut self, cx: &Cx, request: Request) -> Result<Response> {
        let slug = request.parameter("slug");
        let Some(url) = self.store.get(TABLE, slug)? else {
            return Ok(Response::error(404, "there is no such link"));
        };
        cx.dispatch_on_visited(slug, UNIX_EPOCH.elapsed()?.as_secs())?;
        Ok(Response::text(format!("See {url}")).with_status(302).with_header("location", url))
    }

    fn base_url(&self) -> Result<String> {
        Ok(match &self.config.base_url {
            Some(base) => base.trim_end_matches('/').to_owned(),
            None => format!("http://{}", self.http.address()?),
        })
    }
}

impl links_contract::Links for Links {
    fn short_url(&self, slug: &str) -> Result<Option<String>> {
        self.store.get(TABLE, slug)?.map(|_| Ok(format!("{}/{slug}", self.base_url()?))).transpose()
    }
}

fn random_slug(length: u8) -> String {
    (0..length).map(|_| fastrand::alphanumeric()).collect()
}
