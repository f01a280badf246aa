// The dashboard calls an async method, and shows the call while it is in flight.

import { appendFileSync } from "node:fs";
import { input, visit } from "./support.js";

await visit(`${input.link}#console`, async (page) => {
  await page.locator('[data-key="a Slow.perform"]').click();
  await page.getByLabel("steps").fill("await go");
  await page.keyboard.press("Enter");
  await page.getByText("Waiting for the answer").waitFor();

  const features = await page.context().newPage();
  await features.goto(`${input.link}#features`);
  const count = features.getByText("answering: 1, futures: 1");
  await count.waitFor();
  appendFileSync("journal", "go\n");
  await count.waitFor({ state: "detached" });
  await page.bringToFront();
  await page.getByText('"done"').waitFor();
});
