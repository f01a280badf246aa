// Where features run, with a switch for each environment that the host has started.

import { badge, button, element, faint, show, table } from "./dom.js";
import { act, matches, state } from "./store.js";

const HEADINGS = ["Environment", "Mode", "State", "Address", "Lost events", "Features", ""];

/** How many features a row names. */
const NAMED = 8;

/** @type {import("./store.js").View} */
export const environments = {
  title: "Environments",
  render(pane) {
    const places = state.status.environments.filter(({ name, mode }) => matches(name, mode));
    const troubles = [
      ...places.flatMap((place) => place.disagreements),
      ...state.status.mapped.map(({ id, version, reason }) => `${id} ${version} is still mapped: ${reason}`),
    ];
    show(pane, [places, state.description.environments, troubles], () => [
      table(HEADINGS, places.map(row)),
      troubles.map((text) => element("pre", { class: "trouble" }, text)),
    ]);
  },
};

/** @param {import("./model.js").Place} place */
function row({ name, mode, up, address, lost_events }) {
  const [environment, number = "0"] = name.split("/");
  const { browser, candidate, features = [] } = state.description.environments[environment] ?? {};
  const [label, method] = up ? ["Stop", "stop"] : ["Start", "start"];
  const toggle = button(`${label} ${environment}`, () => act(method, { environment }), { "data-key": name });
  const open = element(
    "a",
    { class: "button", href: address, target: "_blank", rel: "noopener" },
    `Open ${name}`,
  );
  return [
    [element("b", {}, name), candidate && faint(` as ${candidate}`)],
    mode,
    badge(up ? "up" : "down"),
    element("code", {}, address.replace(/\?.*/, "")),
    lost_events,
    [
      features.slice(0, NAMED).join(", "),
      features.length > NAMED && faint(` and ${features.length - NAMED} more`),
    ],
    browser ? open : !["host", "nats", "peer"].includes(mode) && number === "0" && toggle,
  ];
}
