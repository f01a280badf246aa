//! Compiles and runs the code in the README, the manual and the docs of the macros. The other tests are in `tests/suite`.

#![cfg(doctest)]

macro_rules! pages {
    ($($name:ident: $path:expr,)*) => {$(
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
    lending: "../../docs/lending.md",
    mechanisms: "../../docs/mechanisms.md",
    monitoring: "../../docs/monitoring.md",
    reloading: "../../docs/reloading.md",
    writing_a_plugin: "../../docs/writing-a-plugin.md",
    recipes: concat!(env!("OUT_DIR"), "/recipes.md"),
    events_macro: "../../plugin-api/macros/src/events.md",
    plugin_macro: "../../plugin-api/macros/src/plugin.md",
    service_macro: "../../plugin-api/macros/src/service.md",
}
