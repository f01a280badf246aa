// What the compiler has said of the latest build, and the log, reloads included.

import { badge, element, empty, faint, show, table, time } from "./dom.js";
import { matches, state } from "./store.js";

/** @type {import("./store.js").View} */
export const activity = {
  title: "Activity",
  render(pane) {
    const { built, records, recordCount, filter } = state;
    if (!pane.firstChild) pane.append(element("section"), element("section"));
    show(pane.children[0], built ?? null, () => built && build(built));
    show(pane.children[1], [recordCount, records.length, filter], () => {
      const shown = records.filter(({ level, target, message }) => matches(level, target, message)).reverse();
      return shown.length > 0
        ? table(["Time", "Level", "From", "Message"], shown.map(row), "log")
        : empty("No record matches.");
    });
  },
};

/** @param {import("./store.js").Built} built */
function build({ at, failed, diagnostics }) {
  const outcome = failed.length > 0 ? `${failed.join(", ")} did not build` : "The latest build succeeded";
  return [
    element(
      "div",
      { class: "actions" },
      badge(failed.length > 0 ? "failed" : "built"),
      element("b", {}, outcome),
      time(at),
    ),
    diagnostics && element("pre", { class: "trouble compiler", tabindex: 0 }, diagnostics.trimEnd()),
  ];
}

/** @param {import("./store.js").LogRecord} record */
function row({ at, level, target, environment, message }) {
  const isReload = target === "plugyard" && message.startsWith("reloaded ");
  return [
    time(at),
    badge(isReload ? "reload" : level),
    [target, environment !== "main" && faint(`@${environment}`)],
    element("pre", {}, message),
  ];
}
