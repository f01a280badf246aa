// One feature in a window, a frame and a pool of workers. Its window leaves `cx` and `notes` in the page.

import assert from "node:assert/strict";
import { deploy, input, visit } from "./support.js";

await visit(`${input.link}&feature=app&config=blue`, async (page) => {
  /** @param {string} expression */
  const evaluate = (expression) =>
    page.evaluate(`Promise.resolve(${expression}).catch((error) => error.message)`);
  /** @param {string} expected */
  const noted = async (expected) => {
    await page.waitForFunction(`globalThis.notes?.join(" ") === "${expected}"`);
    await evaluate("notes = []");
  };

  await noted("zlib:setup app:setup zlib:run app:run");
  assert.deepEqual(await evaluate("cx.config"), { colour: "blue" });
  assert.match(await evaluate("cx.topology.main"), /^process:/);

  const work = "cx.service('app', 'Work', 'pool')";
  assert.equal(await evaluate(`${work}.tag()`), "native");
  assert.equal(await evaluate(`${work}.fail()`), "no luck");
  assert.equal(await evaluate("cx.service('app', 'Work', 'pool/0').where()"), "pool/0");
  assert.equal(await evaluate("cx.service('app', 'Work', 'pool/1').where()"), "pool/1");
  const shared = await evaluate(`Promise.all([${work}.where(), ${work}.where()])`);
  assert.deepEqual(shared.sort(), ["pool/0", "pool/1"]);

  await page.frameLocator("iframe").locator("[data-feature=app]").waitFor({ state: "attached" });
  await evaluate("cx.emit('on_signal', { name: 'ping' })");
  await noted("app:ping app:pong");
  await page.frameLocator("iframe").getByText("pingpong").waitFor();

  await evaluate(`(() => {
    const reused = {};
    return Promise.all(["one", "two"].map((name) => cx.emit("on_signal", Object.assign(reused, { name }))));
  })()`);
  await noted("app:one app:two");

  assert.match(await evaluate("cx.emit('on_base')"), /no remote event `on_base`/);
  assert.match(await evaluate("cx.service('native', 'Ask').ask(1)"), /expected a string/);
  const control = await page.evaluate(async () => {
    const socket = new WebSocket(`ws://${location.host}/socket${location.search}`);
    socket.onopen = () =>
      socket.send('{"jsonrpc": "2.0", "id": 1, "method": "disable", "params": {"id": "native"}}');
    return new Promise((resolve) => {
      socket.onmessage = ({ data }) => data.includes('"id":1') && resolve(data);
    });
  });
  assert.match(control, /there is no method `disable`/);

  deploy("broken.so", "app.so");
  await noted("app:dispose zlib:dispose zlib:setup app:setup zlib:run app:run");
  assert.equal(await page.getByRole("alert").innerText(), "app: <b>oops</b>");
  await page.getByText("old", { exact: true }).waitFor();
  deploy("mended.so", "app.so");
  await page.getByText("new", { exact: true }).waitFor();
  assert.equal(await evaluate("cx.state.setups"), 3);
  assert.equal(await page.locator("iframe").count(), 1);
  assert.equal(await page.getByRole("alert").count(), 0);

  await page.goto(`${input.link}&feature=other`);
  await noted("other:setup other:run");
  await page.goto(`${input.link}&feature=ap`);
  await page.getByRole("alert").getByText("did you mean `app`?").waitFor();
});
