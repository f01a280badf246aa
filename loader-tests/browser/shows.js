// A page comes to show a text.

import { input, visit } from "./support.js";

await visit(input.link, (page) => page.getByText(input.text, { exact: true }).waitFor());
