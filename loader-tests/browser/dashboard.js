// Goes through every view of the dashboard, and every action in it.

import assert from "node:assert/strict";
import { deploy, input, visit } from "./support.js";

await visit(input.link, async (page) => {
  const details = page.getByRole("complementary");
  /** @type {(id: string, state: string) => import("playwright-core").Locator} */
  const node = (id, state) => page.locator(`.node[data-key="feature ${id}"][data-state="${state}"]`);
  /** @param {string} name */
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  /** @param {string} name */
  const view = (name) => page.getByRole("link", { name, exact: true }).click();
  /** @param {string | RegExp} text */
  const row = (text) => page.getByRole("row").filter({ hasText: text }).first();

  // The graph, by keyboard.
  await node("orphan", "skipped").getByText("it requires base ^2").waitFor();
  await node("demo", "idle").waitFor();
  await node("w", "running").waitFor();
  await page.getByText("<img src=x onerror=alert(1)>.so").waitFor();
  assert.equal(await page.locator(".canvas path").count(), 3);
  await node("base", "running").focus();
  await page.keyboard.press("ArrowRight");
  await page.keyboard.press("Enter");
  await details.getByText('greeting = "hello"').waitFor();
  await details.getByRole("heading", { name: "app" }).waitFor();

  await press("Disable");
  await node("app", "disabled").waitFor();
  await press("Enable");
  await node("app", "running").getByText("gen 2").waitFor();
  await press("Reload");
  await node("app", "running").getByText("gen 3").waitFor();
  deploy("app.so", "app.so");
  await node("app", "running").getByText("1.1.0").waitFor();
  await page.keyboard.press("Escape");
  await details.waitFor({ state: "hidden" });

  await page.keyboard.press("2");
  await row(/app.*1\.1\.0.*running.*4/).waitFor();
  await page.keyboard.press("/");
  await page.keyboard.type("orph");
  await page.waitForFunction(() => document.querySelectorAll("main tbody tr").length === 1);

  await view("Timeline");
  await page.getByText("setup base").waitFor();
  await page.getByLabel("Trace").getByText("Boot of x").waitFor({ state: "attached" });
  await view("Activity");
  await row(/reload.*reloaded app 1\.1\.0/).waitFor();

  // The stream in one tab, and the forms in another.
  await view("Events");
  await page.getByText("live", { exact: true }).waitFor();
  const forms = await page.context().newPage();
  await forms.goto(`${input.link}#console`);
  await forms.locator('[data-key="app Ask.ask"]').click();
  await forms.getByRole("heading", { name: "Ask.ask" }).waitFor();
  await forms.getByRole("button", { name: "Call", exact: true }).click();
  await forms.getByText('"new"').waitFor();
  await forms.getByRole("button", { name: "Signals.on_number" }).click();
  await forms.getByLabel("number").fill("-1");
  await forms.keyboard.press("Enter");
  await forms.getByText("expected a whole number").waitFor();
  await forms.getByRole("button", { name: "Signals.on_signal" }).click();
  await forms.getByLabel("name").fill(input.markup);
  await forms.keyboard.press("Enter");
  await forms.getByText("Delivered.").waitFor();
  await row(`name: "${input.markup}"`).waitFor();
  await forms.close();

  await view("Environments");
  await press("Stop x");
  await row(/^x.*down/).waitFor();
  await press("Start x");
  await row(/^x.*up/).waitFor();

  await view("Graph");
  await page.getByLabel("Feature to run").selectOption("demo");
  await page.getByLabel("Preset", { exact: true }).selectOption("big");
  await press("Run");
  await node("app", "idle").waitFor();
  await node("demo", "running").click();
  await details.getByText("limit = 9").waitFor();

  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await press("Theme");
  assert.notEqual(await background(), light);
  assert.equal(await page.locator("img").count(), 0);
});
