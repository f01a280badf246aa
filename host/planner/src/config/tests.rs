//! The rule of settings, held against the `toml` crate: a feature gets what `toml::from_str` makes of
//! the layers, with its own `Default` for what they leave out.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use plugyard_abi::Sink;
use plugyard_common::json;
use plugyard_protocol::messages::Query;
use plugyard_protocol::{Encoder, Layers, Raw, Setting, Shape, answer, decode, encode};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use rust_decimal::Decimal;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

use super::{Ask, Origin, Schema, Settings, Sources, file};
use crate::tests::NoFiles;

trait Config: Default + Debug + Serialize + DeserializeOwned + 'static {}
impl<T: Default + Debug + Serialize + DeserializeOwned + 'static> Config for T {}

/// What a feature `app` gets from this file and these flags, as `Debug` shows it.
fn given<C: Config>(text: &str, flags: &[(&str, &str)]) -> Result<String, String> {
    let ask: Rc<Ask> = Rc::new(|query: &[u8], reply: &mut Sink<'_>| {
        answer(reply, |reply| {
            let Query::Configure(layers) = decode(query)? else { panic!("another query") };
            let config = decode::<Layers>(layers.0)?.config::<C>().map(|own| encode(&own).unwrap());
            Ok(Encoder::new(reply).put(&config.as_ref().map(|own| Raw(own)))?)
        })
    });
    let defaults = json::setting_from_payload(&encode(&C::default()).unwrap()).unwrap();
    let mut schema = Schema::new(Shape::of::<C>(), defaults);
    (schema.takes_layers, schema.library) = (true, Some(Rc::downgrade(&ask)));
    let mut sources = Sources::default();
    for (path, text) in flags {
        sources
            .assign(&format!("app.{path}"), Setting::Text((*text).into()), Origin::Flag)
            .unwrap();
    }
    let files = file::parse(Path::new("file"), &format!("[app]\n{text}")).unwrap();
    let settings = Settings { files, ..sources.read(&NoFiles, &[], "main").unwrap() };
    let payload = settings.merge("app", Some(&schema), &[]).and_then(|own| own.encode(&schema));
    let layers: Layers = decode(&payload.map_err(|error| error.to_string())?).unwrap();
    Ok(format!("{:?}", layers.config::<C>().unwrap()))
}

fn redact<S: Serializer>(_: &str, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str("***")
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Internal {
    Postgres {
        port: u16,
    },
    Redis {
        #[serde(default)]
        port: u16,
    },
    Mongo {
        port: u16,
    },
}

impl Default for Internal {
    fn default() -> Self {
        Self::Postgres { port: 5432 }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(tag = "t", content = "c")]
enum Adjacent {
    #[default]
    Off,
    On(u8),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Both { host: String, port: u16 },
    Host { host: String },
    Socket { path: PathBuf },
    Number(i64),
}

#[derive(Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum External {
    #[default]
    NoAuth,
    Token(String),
    Pair(u8, u8),
    Basic {
        user: String,
        realm: Option<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Nested {
    #[serde(alias = "title")]
    name: String,
    #[serde(serialize_with = "redact")]
    password: String,
    #[serde(skip_serializing)]
    hidden: u8,
    limit: Option<u8>,
}

impl Default for Nested {
    fn default() -> Self {
        Self { name: "n".into(), password: "real".into(), hidden: 7, limit: Some(3) }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Flat {
    own: u8,
    #[serde(flatten)]
    nested: Loose,
    #[serde(flatten)]
    rest: BTreeMap<String, String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Loose {
    port: u16,
    pin: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Newtype(Nested);

/// Declares a config whose every field has a default, and lists texts to give each, right and wrong.
macro_rules! everything {
    ($($(#[$attribute:meta])* $name:ident: $type:ty $(= $default:expr)? => [$($text:literal),*],)*) => {
        #[derive(Debug, Serialize, Deserialize)]
        #[serde(default)]
        struct Everything {
            $($(#[$attribute])* $name: $type,)*
        }

        impl Default for Everything {
            fn default() -> Self {
                Self { $($name: everything!(@default $($default)?),)* }
            }
        }

        const CHOICES: &[(&str, &[&str])] = &[$((stringify!($name), &[$($text),*]),)*];
    };
    (@default) => { Default::default() };
    (@default $default:expr) => { $default };
}

everything! {
    small: u8 = 1 => ["0", "255", "256", "-1", "1.0", "'1'", "0xff"],
    signed: i64 => ["-9223372036854775808", "1_000", "true"],
    wide: u128 => ["1", "18446744073709551616", "-1"],
    float: f32 = 0.1 => ["1", "-0.0", "inf", "nan", "1e10", "'1.5'"],
    letter: char = 'a' => ["'é'", "'ab'", "1"],
    text: String = "hello".into() => ["''", "\"a\\nb\"", "1", "[]"],
    maybe: Option<bool> = Some(true) => ["false", "0"],
    list: Vec<Nested> = vec![Nested { limit: None, ..Nested::default() }] =>
        ["[]", "[{}]", "[{ name = 'a' }, { title = 'b', hidden = 1 }]", "[{ limit = 'x' }]"],
    tuple: (u8, String) => ["[1, 'a']", "[1]", "['a', 1]"],
    array: [u8; 2] => ["[1, 2]", "[1]"],
    set: BTreeSet<u8> = [9].into() => ["[2, 1, 2]", "[]"],
    by_number: BTreeMap<i16, bool> => ["{ -1 = true, 2 = false }", "{ a = true }"],
    by_variant: BTreeMap<External, u8> => ["{ no-auth = 1 }", "{ other = 1 }"],
    ordered: indexmap::IndexMap<String, u8> => ["{ a = 1, b = 2 }"],
    nested: Nested => ["{}", "{ title = 't' }", "{ password = 'p', limit = 9 }", "{ other = 1 }", "3"],
    boxed: Box<Nested> => ["{}", "{ title = 't' }", "{ hidden = 1 }"],
    optional: Option<Nested> = Some(Nested::default()) => ["{}", "{ name = 'o' }"],
    absent: Option<Nested> => ["{}", "{ limit = 1 }"],
    newtype: Newtype => ["{ name = 'w' }", "{ limit = -1 }"],
    internal: Internal => ["{ kind = 'redis' }", "{ kind = 'mongo' }", "{ kind = 'postgres', port = 1 }",
        "{ kind = 'mongo', port = 2 }", "{ kind = 'none' }"],
    adjacent: Adjacent = Adjacent::On(1) => ["{ t = 'Off' }", "{ t = 'On', c = 2 }", "{ c = 3, t = 'On' }"],
    untagged: Untagged = Untagged::Both { host: "h".into(), port: 1 } =>
        ["{ host = 'a' }", "{ host = 'a', port = 2 }", "{ path = '/p' }", "{ path = 1 }", "-4", "'x'"],
    external: External = External::Token("t".into()) => ["'no-auth'", "{ no-auth = {} }", "{ token = 'k' }",
        "{ pair = [1, 2] }", "{ basic = { user = 'u' } }", "{ basic = {} }", "'token'", "{}"],
    flat: Flat => ["{}", "{ own = 1, port = 2, pin = '3', colour = 'red' }", "{ port = 'x' }", "{ extra = 1 }"],
    decimal: Decimal => ["'19.99'", "19.99", "20", "'x'"],
    #[serde(with = "rust_decimal::serde::str")]
    decimal_text: Decimal => ["'1.5'", "1.5", "2"],
    date: chrono::NaiveDate => ["'2024-02-29'", "'2023-02-29'"],
    moment: Option<toml::value::Datetime> => ["1979-05-27T07:32:00Z", "07:32:00", "1979-05-27"],
    id: uuid::Uuid => ["'67e55044-10b1-426f-9247-bb680e5fe0c8'", "'67e5'"],
    version: semver::VersionReq => ["'^1.2'", "'one'"],
    address: Option<SocketAddr> => ["'[::1]:80'", "'nowhere'"],
    duration: Duration => ["{ secs = 1, nanos = 2 }", "[3, 4]"],
    toml: toml::Table => ["{ a = 1979-05-27, b = [1, 'x', { c = inf }] }"],
    json: serde_json::Value => ["{ a = [1, 2.5, 'x'] }", "true", "18446744073709551615"],
}

fn line() -> impl Strategy<Value = (&'static str, &'static str)> {
    select(CHOICES).prop_flat_map(|(key, texts)| (Just(key), select(texts)))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_feature_gets_what_toml_makes_of_the_file(lines in prop::collection::vec(line(), 0..5)) {
        let lines = BTreeMap::from_iter(lines);
        let text: String = lines.iter().map(|(key, value)| format!("{key} = {value}\n")).collect();
        let expected = toml::from_str::<Everything>(&text).map(|own| format!("{own:?}"));
        prop_assert_eq!(given::<Everything>(&text, &[]).ok(), expected.ok());
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Required {
    #[serde(skip_serializing)]
    hidden: String,
    #[serde(serialize_with = "redact")]
    masked: String,
    limit: Option<u8>,
    inner: Option<Box<Required>>,
    store: Internal,
    headers: BTreeMap<String, u8>,
    bytes: Vec<u8>,
}

impl Default for Required {
    fn default() -> Self {
        Self {
            hidden: "one".into(),
            masked: "two".into(),
            limit: Some(3),
            inner: None,
            store: Internal::default(),
            headers: [("a".to_owned(), 1)].into(),
            bytes: vec![1, 2],
        }
    }
}

#[test]
fn what_is_left_out_comes_from_the_default_itself() {
    let with = |change: fn(&mut Required)| {
        let mut config = Required::default();
        change(&mut config);
        Ok(format!("{config:?}"))
    };
    let given = given::<Required>;
    assert_eq!(given("", &[]), with(|_| {}));
    assert_eq!(given("hidden = 'a'", &[]), with(|own| own.hidden = "a".into()));
    assert_eq!(given("masked = 'b'", &[]), with(|own| own.masked = "b".into()));
    assert_eq!(
        given("store.port = 1", &[]),
        with(|own| own.store = Internal::Postgres { port: 1 })
    );
    assert_eq!(given("store.kind = 'postgres'", &[]), with(|_| {}));
    assert_eq!(given("headers.b = 2", &[]), with(|own| _ = own.headers.insert("b".into(), 2)));
    assert_eq!(given("bytes = 'AB'", &[]), with(|own| own.bytes = b"AB".into()));
    assert_eq!(given("", &[("bytes.1", "9")]), with(|own| own.bytes[1] = 9));
    assert_eq!(
        given("store.kind = 'mongo'", &[]),
        Err("file:2: `app.store`: missing field `port`".to_owned())
    );
}

#[test]
fn beside_a_flattened_enum_a_field_keeps_its_default_and_a_hidden_one_is_asked_for() {
    #[derive(Debug, Default, Serialize, Deserialize)]
    struct Service {
        #[serde(flatten)]
        store: Internal,
        timeout: u8,
        #[serde(serialize_with = "redact")]
        key: String,
    }
    let given = |text| given::<Service>(text, &[]);
    assert_eq!(
        given("kind = 'redis'\nkey = 'k'").unwrap(),
        r#"Service { store: Redis { port: 0 }, timeout: 0, key: "k" }"#
    );
    assert!(given("port = 1\nkey = 'k'").unwrap().contains("Postgres { port: 1 }"));
    assert!(
        given("port = 1")
            .unwrap_err()
            .contains("`app.key`: it is not set, and its `Serialize` hides")
    );
}

#[test]
fn text_from_a_flag_means_what_the_type_can_take() {
    let given = |flags: &[_]| given::<Flat>("", flags);
    assert_eq!(
        given(&[("port", "1234"), ("pin", "1234"), ("colour", "true"), ("own", "1")]).unwrap(),
        r#"Flat { own: 1, nested: Loose { port: 1234, pin: "1234" }, rest: {"colour": "true"} }"#
    );
    assert_eq!(
        given(&[("pin", "1"), ("port", "70000")]).unwrap_err(),
        "--set: `app.port`: expected u16, found integer `70000`"
    );
}

#[test]
fn keys_keep_their_order_and_a_bare_date_serves_as_text() {
    #[derive(Debug, Default, Serialize, Deserialize)]
    struct Dated {
        #[serde(flatten)]
        days: indexmap::IndexMap<String, chrono::NaiveDate>,
    }
    assert_eq!(
        given::<Dated>("z = 2001-01-01\na = '2002-02-02'", &[]).unwrap(),
        r#"Dated { days: {"z": 2001-01-01, "a": 2002-02-02} }"#
    );
}

#[test]
fn a_type_that_does_not_say_what_it_lacks_gets_its_defaults() {
    #[derive(Debug, Default, Serialize, Deserialize)]
    struct Served {
        port: u16,
        #[serde(flatten)]
        source: Source,
        #[serde(flatten)]
        tuning: Tuning,
    }
    #[derive(Debug, Serialize, Deserialize)]
    enum Source {
        File(String),
        Url(String),
    }
    impl Default for Source {
        fn default() -> Self {
            Self::File("a".into())
        }
    }
    #[derive(Debug, Default, Serialize, Deserialize)]
    struct Tuning {
        mode: Mode,
    }
    #[derive(Debug, Default, Serialize, Deserialize)]
    enum Mode {
        Fast,
        #[default]
        #[serde(other)]
        Auto,
    }
    assert_eq!(
        given::<Served>("port = 2", &[]).unwrap(),
        r#"Served { port: 2, source: File("a"), tuning: Tuning { mode: Auto } }"#
    );
}

#[test]
fn a_check_of_one_field_against_another_sees_the_defaults() {
    #[derive(Debug, Serialize, Deserialize)]
    #[serde(try_from = "Unchecked")]
    struct Range {
        min: u8,
        max: u8,
    }
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Unchecked {
        min: u8,
        max: u8,
    }
    impl Default for Range {
        fn default() -> Self {
            Self { min: 1, max: 10 }
        }
    }
    impl TryFrom<Unchecked> for Range {
        type Error = &'static str;
        fn try_from(Unchecked { min, max }: Unchecked) -> Result<Self, Self::Error> {
            (min <= max).then_some(Self { min, max }).ok_or("min is above max")
        }
    }
    assert_eq!(given::<Range>("min = 2", &[]).unwrap(), "Range { min: 2, max: 10 }");
    assert!(given::<Range>("min = 11", &[]).unwrap_err().contains("min is above max"));
}
