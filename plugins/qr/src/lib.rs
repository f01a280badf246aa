//! One feature in two places: a route in `main`, and the drawing in a pool of workers.

#![forbid(unsafe_code)]

use http_contract::{Request, Response, route_async};
use links_contract::Links;
use plugyard_api::prelude::*;
use qrcode::QrCode;
use qrcode::render::svg;

#[service(remote, name = "qr.Draw")]
trait Draw {
    fn svg(&self, text: &str) -> Result<String>;
}

struct Qr;

#[plugin(
    requires(http = "^1", links = "^1"),
    environments(main = Self::set_up_route, painters(multi)),
    provides(Draw in painters),
)]
impl Feature for Qr {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self)
    }
}

impl Qr {
    fn set_up_route(&mut self, cx: &mut Setup<Self>) -> Result {
        let (links, painters) = (cx.service::<dyn Links>()?, cx.service::<dyn Draw>()?);
        route_async(cx, "GET", "/qr/{slug}", async move |_: This<Self>, request: Request| {
            Ok(match links.short_url(request.parameter("slug"))? {
                Some(url) => Response::new("image/svg+xml", painters.svg_async(&url).await?),
                None => Response::error(404, "there is no such link"),
            })
        })?;
        Ok(())
    }
}

impl Draw for Qr {
    fn svg(&self, text: &str) -> Result<String> {
        Ok(QrCode::new(text)?.render::<svg::Color<'_>>().build())
    }
}

#[cfg(test)]
mod tests {
    use plugyard::testing::Kit;

    use super::*;

    #[test]
    fn a_painter_draws_what_fits() -> Result {
        let kit = Kit::<Qr>::new()
            .in_environment("painters/0")
            .stub("http", "1.0.0")
            .stub("links", "1.0.0");
        let test = kit.start()?;
        let painter = test.service::<dyn Draw>()?;
        assert!(painter.svg("http://localhost/a")?.contains("<svg"));
        assert!(painter.svg(&"x".repeat(9000)).is_err());
        Ok(())
    }
}
