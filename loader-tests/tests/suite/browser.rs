//! The dashboard and the three kinds of browser environment, in headless Chromium.
//! Each test sets the scene, and its script in `browser/` does the rest.

use crate::support::*;

const MARKUP: &str = "<img/src=x/onerror=alert(1)>";

#[test]
fn the_dashboard_shows_and_drives_the_host() {
    let app = |tag| probe("app").tag(tag).uses("base").on("setup", "config");
    let yard = Yard::new([
        app("old"),
        probe("base").service(),
        probe("w").lives_in("x"),
        probe("orphan").requires("base ^2"),
    ]);
    yard.write(&format!("{}.so", MARKUP.replace('/', " ")), "");
    yard.put_as("fixtures/demo.so", probe("demo").requires("base"));
    yard.write("big.config.toml", "demo.limit = 9");
    yard.stage("app.so", app("new").version("1.1.0"));
    let host = yard.spawn(yard.command("run plugins --dashboard --mode forked")).booted();
    yard.browse("dashboard", &host, json!({"link": host.link("dashboard"), "markup": MARKUP}));
    assert!(yard.has_noted(&format!("w@x:{MARKUP}")));
}

/// A module that notes each stage of its life in the page, and does `more` in its setup.
fn noting(more: &str) -> String {
    format!(
        "const note = (cx, text) => globalThis.notes = [...globalThis.notes ?? [], `${{cx.id}}:${{text}}`];
        export async function setup(cx) {{ note(cx, 'setup'); {more} }}
        export const run = (cx) => note(cx, 'run');
        export const dispose = (cx) => note(cx, 'dispose');"
    )
}

#[test]
fn a_feature_runs_in_a_window_a_frame_and_a_worker_and_follows_reloads() {
    let window = |tag| {
        noting(&format!(
            "globalThis.cx = cx; cx.state.setups = (cx.state.setups ?? 0) + 1; cx.root.append('{tag}'); cx.mount('frame');
            cx.on('on_signal', ({{ name }}) => note(cx, name));"
        ))
    };
    let frame = "export const setup = (cx) => cx.on('Signals.on_signal', ({ name }) => cx.root.append(name));";
    let worker = "export const setup = (cx) => cx.provide('Work', {
        where: () => cx.environment, tag: () => cx.service('native', 'Ask').ask(''), fail() { throw Error('no luck'); } });";
    let app = |window: &str| {
        let app = probe("app").requires("zlib").lives_in("pool").module("pool", "worker", worker);
        app.module("page", "window", window).module("frame", "iframe", frame)
    };
    let others = [
        probe("zlib").module("page", "window", &noting("")),
        probe("other").module("page", "window", &noting("")),
    ];
    let yard = Yard::new(
        [app(&window("old")), probe("native").tag("native").on("ping", "dispatch pong")]
            .into_iter()
            .chain(others),
    );
    yard.write("blue.config.toml", "app.colour = 'blue'");
    yard.stage("broken.so", app("export function setup() { throw Error('<b>oops</b>'); }"));
    yard.stage("mended.so", app(&window("new")));
    let host = yard.run();
    yard.browse("environments", &host, json!({"link": host.link("`page`")}));
}

#[test]
fn a_contextual_environment_is_a_worker_or_a_native_one() {
    let ask = "export const setup = async (cx) => cx.root.append(await cx.service('user', 'Ask', 'place').ask(''));";
    let answer = "export const setup = (cx) => cx.provide('Ask', { ask: () => 'worker' });";
    let place = json!([{"name": "place", "candidates": ["local", "web"], "default": "local"}]);
    let context = |id, candidate| {
        probe(id)
            .service()
            .lives_in("place")
            .with("context_of", json!({"environment": "place", "candidate": candidate}))
    };
    let user = probe("user").tag("native").with("environments", place);
    let yard = Yard::new([
        user.module("place", "worker", answer).module("page", "window", ask),
        context("c1", "local"),
        context("c2", "web").module("place", "worker", ""),
    ]);
    for (candidate, text) in [("local", "native"), ("web", "worker")] {
        let host =
            yard.spawn(yard.command(&format!("run plugins --choose place={candidate}"))).booted();
        yard.browse("shows", &host, json!({"link": host.link("`page`"), "text": text}));
    }
}
