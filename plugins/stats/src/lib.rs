//! Counts the visits of each link. It knows the contract, and nothing of who dispatches it.

#![forbid(unsafe_code)]

use std::collections::HashMap;

use http_contract::{Request, Response, route};
use links_contract::LinkEvents;
use plugyard_api::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::json;

/// Remote, so that the page can call it.
#[service(remote)]
trait Visits {
    fn visits(&self, slug: &str) -> u64;
    fn counts(&self) -> HashMap<String, u64>;
}

/// The counts survive reloads, and with `--state` restarts too.
#[derive(Default, Serialize, Deserialize)]
struct Stats {
    visits: HashMap<String, u64>,
}

#[plugin(
    requires(http = "^1"),
    listens(LinkEvents),
    provides(Visits),
    environments(main, chart(window = "chart.js")),
    keep_state
)]
impl Feature for Stats {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        route(cx, "GET", "/stats/{slug}", |this: &mut Self, _, request: Request| {
            let slug = request.parameter("slug");
            Ok(Response::json(&json!({"slug": slug, "visits": this.visits(slug)})))
        })?;
        Ok(Self::default())
    }
}

impl LinkEvents for Stats {
    fn on_visited(&mut self, _: &Cx, slug: &str, _at: u64) {
        *self.visits.entry(slug.to_owned()).or_default() += 1;
    }
}

impl Visits for Stats {
    fn visits(&self, slug: &str) -> u64 {
        self.visits.get(slug).copied().unwrap_or(0)
    }

    fn counts(&self) -> HashMap<String, u64> {
        self.visits.clone()
    }
}

#[cfg(test)]
mod tests {
    use links_contract::LinkEventsDispatch;
    use plugyard::testing::Kit;

    use super::*;

    struct FakeHttp;

    #[plugin(id = "http", version = "1.0.0")]
    impl Feature for FakeHttp {
        fn setup(cx: &mut Setup<Self>) -> Result<Self> {
            http_contract::ROUTES.declare(cx)?;
            Ok(Self)
        }
    }

    #[test]
    fn each_link_has_a_count_that_survives_a_reload() -> Result {
        let mut test = Kit::<Stats>::new().feature::<FakeHttp>().start()?;
        test.cx().dispatch_on_visited("a", 1)?;
        test.reload("stats")?;
        test.cx().dispatch_on_visited("a", 2)?;
        test.cx().dispatch_on_visited("b", 3)?;
        let stats = test.service::<dyn Visits>()?;
        assert_eq!([stats.visits("a")?, stats.visits("b")?, stats.visits("c")?], [2, 1, 0]);
        Ok(())
    }
}
