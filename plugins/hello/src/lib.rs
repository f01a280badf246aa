//! Greets whoever asks for `/hello`.

use http_contract::{Response, route};
use plugyard_api::prelude::*;

#[derive(serde::Serialize, serde::Deserialize)]
struct Hello(u64);

#[plugin(requires(http = "^1"), keep_state)]
impl Feature for Hello {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        route(cx, "GET", "/hello", |this: &mut Self, _, _| {
            this.0 += 1;
            Ok(Response::text(format!("Hello, visitor {}!", this.0)))
        })?;
        Ok(Self(0))
    }
}
