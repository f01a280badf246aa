use std::cell::RefCell;
use std::collections::HashMap;

use http_contract::ROUTES;
use plugyard::testing::{Kit, TestHost};

use super::*;

thread_local! {
    /// Only the owner of the routes may read them.
    static HTTP: RefCell<Option<Cx>> = const { RefCell::new(None) };
}

struct FakeHttp;

#[plugin(id = "http", version = "1.0.0", provides(Http))]
impl Feature for FakeHttp {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        ROUTES.declare(cx)?;
        HTTP.set(Some(cx.clone()));
        Ok(Self)
    }
}

impl Http for FakeHttp {
    fn address(&self) -> String {
        "localhost".to_owned()
    }

    fn has_route(&self, _: &Cx, path: &str) -> Result<bool> {
        Ok(path == "/hello")
    }
}

struct FakeStore(HashMap<String, String>);

#[plugin(id = "store", version = "1.0.0", provides(Store))]
impl Feature for FakeStore {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self(HashMap::new()))
    }
}

impl Store for FakeStore {
    fn get(&self, _: &str, key: &str) -> Result<Option<String>> {
        Ok(self.0.get(key).cloned())
    }

    fn insert(&mut self, _: &str, key: &str, value: &str) -> Result<bool> {
        Ok(!self.0.contains_key(key) && self.0.insert(key.into(), value.into()).is_none())
    }
}

fn start() -> TestHost<Links> {
    Kit::new().feature::<FakeHttp>().feature::<FakeStore>().set("slug_length", 9).start().unwrap()
}

fn create(test: &mut TestHost<Links>, body: &str) -> Response {
    let request = Request { body: body.into(), ..Request::default() };
    let routes =
        test.with_feature(|_, _| HTTP.with_borrow(|cx| ROUTES.entries(cx.as_ref().unwrap())));
    let (_, handler) =
        routes.unwrap().into_iter().find(|(route, _)| route.method == "POST").unwrap();
    let call = handler.call_async(test.cx(), &request);
    test.block_on(call).unwrap().unwrap()
}

#[test]
fn a_link_is_created_announced_and_followed() {
    let test = &mut start();
    assert_eq!(create(test, "url=https://example.com/a b&slug=x").status, 201);
    assert_eq!(
        test.take_dispatched(),
        [r#"LinkEvents.on_created(slug: "x", url: "https://example.com/a%20b")"#]
    );

    let request = Request { parameters: vec![("slug".into(), "x".into())], ..Request::default() };
    let response = test.with_feature(|links, cx| links.follow(cx, request)).unwrap();
    assert!(response.headers.contains(&("location".into(), "https://example.com/a%20b".into())));
    assert_eq!(test.take_dispatched()[0].name, "LinkEvents.on_visited");
}

#[test]
fn a_slug_is_made_up_when_none_is_given() {
    let test = &mut start();
    assert_eq!(create(test, r#"{"url": "https://example.com"}"#).status, 201);
    assert_eq!(test.take_dispatched()[0].arguments[0].1.as_str().map(str::len), Some(9));
}

#[test]
fn bad_input_is_refused_and_nothing_is_announced() {
    let test = &mut start();
    create(test, "url=https://example.com&slug=taken");
    test.take_dispatched();
    for (body, status) in [
        ("", 400),
        ("{", 400),
        ("url=example.com", 400),
        ("url=javascript:alert(1)", 400),
        ("url=https://example.com&slug=a/b", 400),
        ("url=https://example.com/?a=1&b=2", 400),
        (&format!("url=https://example.com/{}", "a".repeat(2048)), 400),
        ("url=https://example.com&slug=taken", 409),
        ("url=https://example.com&slug=hello", 409),
    ] {
        assert_eq!(create(test, body).status, status, "{body}");
    }
    assert!(test.take_dispatched().is_empty());
}

#[test]
fn a_link_that_is_refused_or_cannot_be_checked_is_not_stored() {
    let test = &mut start();
    let check = async |_: This<plugyard::Embedder>, url: String| match &*url {
        "https://good.example/" => Ok(Verdict::Allowed),
        "https://bad.example/" => Ok(Verdict::Refused),
        _ => Err("nobody knows".into()),
    };
    CHECK_URL.handle_async(test.cx(), check).unwrap();
    for (host, status) in [("bad", 422), ("other", 503), ("good", 201)] {
        assert_eq!(create(test, &format!("url=https://{host}.example&slug=x")).status, status);
    }
}
