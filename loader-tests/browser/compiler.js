// The dashboard leads from a failed build to what the compiler has said.

import { input, visit } from "./support.js";

await visit(input.link, async (page) => {
  await page.getByRole("alert").getByText("greeter did not build").waitFor();
  await page.getByRole("link", { name: "Show the errors" }).click();
  await page.getByText("error[E0425]: cannot find value `nonsense`").waitFor();
});
