//! Asks a screening service about each new link, and refuses the link if the service says so.

#![forbid(unsafe_code)]

use std::time::Duration;

use links_contract::{CHECK_URL, Verdict};
use plugyard_api::prelude::*;
use reqwest::{Client, StatusCode, redirect};
use serde::{Deserialize, Serialize};
use url::Url;

#[derive(Serialize, Deserialize)]
struct Config {
    /// Where the service is. Without this, every link is allowed.
    url: Option<String>,
    /// How many seconds it has to answer.
    timeout: f64,
}

impl Default for Config {
    fn default() -> Self {
        Self { url: None, timeout: 5.0 }
    }
}

struct Screen;

#[plugin(config = Config)]
impl Feature for Screen {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        let Config { url: Some(url), timeout } = cx.config() else { return Ok(Self) };
        let service = Service::new(url, *timeout)?;
        CHECK_URL.handle_async(cx, async move |this: This<Self>, link: String| {
            this.timeout(service.timeout, service.ask(&link)).await?
        })?;
        Ok(Self)
    }
}

struct Service {
    url: Url,
    timeout: Duration,
    client: Client,
}

impl Service {
    fn new(url: &str, seconds: f64) -> Result<Self> {
        let url = Url::parse(url).map_err(|error| format!("`url`: {error}"))?;
        let timeout = Duration::try_from_secs_f64(seconds).ok().filter(|own| !own.is_zero());
        let timeout = timeout.ok_or("`timeout` is a number of seconds above zero")?;
        // It fails if this build has been set up before, and then there is one already.
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds in seconds"
        )]
        drop(rustls::crypto::ring::default_provider().install_default());
        let client = Client::builder().redirect(redirect::Policy::none());
        let client = match url.scheme() {
            "https" => client,
            // The system's certificates take a while to read.
            "http" => client.tls_certs_only([]),
            _ => return Err("`url` must begin with `http://` or `https://`".into()),
        };
        Ok(Self { url, timeout, client: client.build()? })
    }

    async fn ask(&self, link: &str) -> Result<Verdict> {
        let mut question = self.url.clone();
        question.query_pairs_mut().append_pair("url", link);
        // The service's URL may hold a secret, which must not reach the log.
        let answer = self.client.get(question).send().await.map_err(reqwest::Error::without_url)?;
        match answer.status() {
            StatusCode::OK => Ok(Verdict::Allowed),
            StatusCode::FORBIDDEN => Ok(Verdict::Refused),
            other => Err(format!("the screening service answered {other}").into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use plugyard::ErrorKind;
    use plugyard::testing::Kit;

    use super::*;

    struct Links;

    #[plugin(id = "links")]
    impl Feature for Links {
        fn setup(cx: &mut Setup<Self>) -> Result<Self> {
            CHECK_URL.declare(cx)?;
            Handler::new_async(cx, "check", async |this: This<Self>, url: String| {
                Ok(CHECK_URL.serie_async(&this, &url).await?)
            })
            .and_then(|check| cx.context().set("check", check))?;
            Ok(Self)
        }
    }

    #[test]
    fn a_service_that_does_not_answer_is_given_up_after_the_timeout() -> Result {
        let silent = TcpListener::bind("127.0.0.1:0")?;
        let kit = Kit::<Screen>::new().set("url", format!("http://{}", silent.local_addr()?));
        let mut test = kit.feature::<Links>().start()?;
        let check: Handler<String, Vec<Verdict>> = test.cx().context().get("check")?;
        let call = check.call_async(test.cx(), &"https://example.com".to_owned());
        let call = test.spawn(call)?;
        test.advance(Duration::from_millis(4_999))?;
        assert!(call.take().is_none());
        test.advance(Duration::from_millis(1))?;
        assert_eq!(
            call.take().map(|own| own.map_err(|error| error.kind())),
            Some(Err(ErrorKind::TimedOut))
        );
        Ok(())
    }

    #[test]
    fn a_bad_setting_is_named() {
        for (url, seconds, name) in
            [("nowhere", 1.0, "`url`"), ("ftp://a", 1.0, "`url`"), ("http://a", -1.0, "`timeout`")]
        {
            assert!(
                Service::new(url, seconds).is_err_and(|error| error.to_string().starts_with(name))
            );
        }
    }
}
