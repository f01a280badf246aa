// The dashboard shows the records of an isolated plugin, and which feature takes the main thread.

import assert from "node:assert/strict";
import { appendFileSync } from "node:fs";
import { input, visit } from "./support.js";

await visit(`${input.link}#activity`, async (page) => {
  await page.getByText('request{id=7}: query: from log rows=3 table="links"').waitFor();

  await page.goto(`${input.link}#console`);
  await page.locator('[data-key="b Ask.ask"]').click();
  await page.getByLabel("name").fill("_hang");
  await page.keyboard.press("Enter");
  await page.goto(`${input.link}#features`);
  const load = (/** @type {string} */ id) =>
    page.locator(".load", { has: page.getByLabel(`that ${id} takes`) });
  await load("b")
    .getByText(/ (9\d|100)% /)
    .waitFor();
  assert.match(await load("a").innerText(), / ?0% /);
  appendFileSync("journal", "go\n");
});
