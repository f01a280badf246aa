//! Compiles and runs the code in the README and the manual. The other tests are in `tests/suite`.

#![cfg(doctest)]

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[doc = include_str!($path)]
        mod $name {}
    )*};
}

pages! {
    readme: "../../README.md",
    asynchronous: "../../docs/async.md",
    browser: "../../docs/browser.md",
    changing_a_contract: "../../docs/changing-a-contract.md",
    config: "../../docs/config.md",
    embedding: "../../docs/embedding.md",
    environments: "../../docs/environments.md",
    game_loop: "../../docs/game-loop.md",
    lending: "../../docs/lending.md",
    mechanisms: "../../docs/mechanisms.md",
    monitoring: "../../docs/monitoring.md",
    reloading: "../../docs/reloading.md",
    tutorial: "../../docs/tutorial.md",
    writing_a_plugin: "../../docs/writing-a-plugin.md",
    your_program: "../../docs/your-program.md",
}
