// Every feature that has been found, as a table.

import { featureLink } from "./details.js";
import { badge, element, empty, faint, show, table } from "./dom.js";
import { mainThreadUse, note, shareOf } from "./load.js";
import { generationOf, placesOf } from "./model.js";
import { matches, state } from "./store.js";

const HEADINGS = [
  "Feature",
  "Version",
  "State",
  "Generation",
  "Main thread",
  "In flight",
  "Environments",
  "Contracts",
  "Last error",
];

/** @type {import("./store.js").View} */
export const features = {
  title: "Features",
  render(pane) {
    const shown = state.features.filter(({ id, state, build }) =>
      matches(id, state, placesOf(build), contractsOf(build)),
    );
    note(state.features);
    show(pane, [shown, shown.map(shareOf)], () =>
      shown.length > 0 ? table(HEADINGS, shown.map(row)) : empty("No feature matches."),
    );
  },
};

/** @param {import("./model.js").Feature} feature */
function row(feature) {
  const { id, build, problem } = feature;
  return [
    [featureLink(id), build?.fixture && faint(" fixture"), build?.tier === "service" && faint(" service")],
    build?.version,
    badge(feature.state),
    generationOf(feature) || "",
    mainThreadUse(feature),
    inFlight(feature),
    placesOf(build).join(", "),
    contractsOf(build).join(", "),
    problem && element("span", { class: "problem", title: problem }, problem.split("\n")[0]),
  ];
}

/** @param {import("./model.js").Feature} feature */
function inFlight({ instances }) {
  const fields = /** @type {const} */ (["calls_answering", "calls_awaiting", "futures"]);
  return fields
    .map((field) => [instances.reduce((sum, each) => sum + each[field], 0), field.replace("calls_", "")])
    .filter(([count]) => count)
    .map(([count, name]) => `${name}: ${count}`)
    .join(", ");
}

/** @param {import("./model.js").Build | undefined} build */
function contractsOf(build) {
  return [...new Set(Object.values(build?.contracts ?? {}).flat())];
}
