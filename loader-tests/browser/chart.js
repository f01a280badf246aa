// The page of `stats` moves after a visit.

import assert from "node:assert/strict";
import { input, visit } from "./support.js";

await visit(input.link, async (page) => {
  const tallest = () => page.$$eval(".bars div", (bars) => Math.max(...bars.map((bar) => bar.clientHeight)));
  await page.getByRole("heading", { name: "0 visits" }).waitFor();
  assert.equal(await tallest(), 0);
  assert.equal((await fetch(input.visit, { redirect: "manual" })).status, 302);
  await page.getByRole("heading", { name: "1 visit" }).waitFor();
  await page.getByRole("listitem").getByText("/a").waitFor();
  assert.ok((await tallest()) > 0);
});
