//! Types that are hard to compare or to carry.

use chrono::{DateTime, Utc};
use plugyard_api::prelude::*;
use uuid::Uuid;

use crate::support::*;

macro_rules! side {
    ($module:ident, $id:literal, $cents:ty) => {
        mod $module {
            use super::*;

            #[events]
            trait Orders {
                fn on_placed(&mut self, line: (DateTime<Utc>, Uuid, $cents)) {}
            }

            pub(super) struct Side;

            impl Orders for Side {}

            #[plugin(id = $id, listens(Orders))]
            impl Feature for Side {
                fn setup(_: &mut Setup<Self>) -> Result<Self> {
                    Ok(Self)
                }
            }
        }
    };
}

side!(narrow, "a", u32);
side!(same, "b", u32);
side!(wide, "c", u64);

#[test]
fn a_mismatch_behind_a_date_is_refused_at_setup() {
    let builder = Host::builder().feature::<narrow::Side>().feature::<same::Side>();
    let host = builder.feature::<wide::Side>().start().unwrap();
    assert_eq!(host.running(), "a b");
    assert_has(host.reason("c"), ["`line.2` is u64 in c, and u32 in a"]);
}

#[test]
fn raw_json_is_json_to_an_operator_and_describe_says_what_is_not_compared() {
    let yard = Yard::new([shifted("a")]);
    let host = yard.run();
    let call = json!({"feature": "a", "method": "echo", "arguments": [{"b": [1]}, []]});
    assert_eq!(host.rpc("call", call), json!({"b": [1]}));
    assert_has(
        yard.cli("describe").exited(0).stdout,
        [
            "(raw: RawValue, free: Vec<any value>) -> RawValue\n  not compared between plugins until a call: `free`\n",
        ],
    );
}

#[test]
fn a_remote_service_that_holds_a_handler_is_refused_at_setup() {
    let yard =
        Yard::new([probe("a").requires("b").on("reach", "factory"), probe("b").lives_in("x")]);
    assert_has(
        yard.cli("run plugins --once").exited(0).stderr,
        ["`Factory.make` cannot cross between environments: `result` is a `Handler`"],
    );
}

#[test]
fn a_handler_that_is_carried_to_another_host_calls_nothing_there() {
    let yard = Yard::new([probe("a").on("setup", "share-handler double").on("double", "times 2")]);
    let (home, elsewhere) = (yard.booted(), yard.booted());
    let handler: Handler<i64, i64> = home.cx().context().get("handler").unwrap();
    assert_has(handler.call(elsewhere.cx(), &4).unwrap_err(), ["only in its own environment"]);
    assert_eq!((handler.call(home.cx(), &4), yard.take()), (Ok(8), "a:double".to_owned()));
}
