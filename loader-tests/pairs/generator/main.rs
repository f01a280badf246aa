//! Writes the source of pairs of types, with values of each.

mod changes;
mod model;

use std::fmt::Write;
use std::{env, fs};

use changes::Pair;
use fastrand::Rng;

const VALUES: usize = 6;

fn main() {
    println!("cargo::rerun-if-changed=generator");
    println!("cargo::rerun-if-env-changed=PLUGYARD_PAIRS");
    let wanted = env::var("PLUGYARD_PAIRS").unwrap_or("1,110".to_owned());
    let (seed, count) = wanted.split_once(',').expect("PLUGYARD_PAIRS is SEED,COUNT");
    let (rng, count) = (&mut Rng::with_seed(seed.parse().unwrap()), count.parse().unwrap());
    let mut source = String::new();
    for number in 0..count {
        let Pair { writer, reader, must_fit, name } = changes::pair(number, rng);
        let values = String::from_iter((0..VALUES).map(|_| {
            let value = writer.random_value(rng);
            let expected =
                reader.express(&value, "r").map_or("None".to_owned(), |own| format!("Some({own})"));
            format!("({}, {expected}),\n", writer.express(&value, "w").unwrap())
        }));
        writeln!(
            source,
            "mod pair{number} {{
                mod w {{ {} }}
                mod r {{ {} }}
                pub(super) fn check() -> bool {{
                    crate::check::<{}, {}>(\"pair{number} ({name})\", {must_fit:?}, vec![{values}])
                }}
            }}",
            writer.declarations(),
            reader.declarations(),
            writer.name("w::"),
            reader.name("r::"),
        )
        .unwrap();
    }
    let checks = String::from_iter((0..count).map(|number| format!("pair{number}::check,")));
    writeln!(source, "pub(crate) const PAIRS: [fn() -> bool; {count}] = [{checks}];").unwrap();
    fs::write(format!("{}/pairs.rs", env::var("OUT_DIR").unwrap()), source).unwrap();
}
