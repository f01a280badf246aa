// The frame around the views: the header, the tabs, the alerts and the keys.

import { activity } from "./activity.js";
import { consoleView } from "./console.js";
import { closeDetails, presetPicker, renderDetails } from "./details.js";
import { badge, button, element, find, select, show } from "./dom.js";
import { environments } from "./environments.js";
import { events } from "./events.js";
import { features } from "./features.js";
import { graph } from "./graph.js";
import { act, changes, state, update } from "./store.js";
import { timeline } from "./timeline.js";

const VIEWS = [graph, features, environments, timeline, activity, events, consoleView];
const [pane, aside, filter] = [
  find("main"),
  find("aside"),
  /** @type {HTMLInputElement} */ (find("#filter")),
];
let view = VIEWS[0];

/** @param {import("./store.js").View} view */
function anchor({ title }) {
  return `#${title.toLowerCase()}`;
}

function route() {
  view.leave?.();
  view = VIEWS.find((each) => anchor(each) === location.hash) ?? VIEWS[0];
  pane.replaceChildren(element("div", { class: `view ${view.title.toLowerCase()}` }));
  filter.value = "";
  update({ filter: "" });
}

function render() {
  renderSummary();
  renderSelection();
  renderAlerts();
  show(find("nav"), view.title, () =>
    VIEWS.map((each, at) => {
      const attributes = {
        href: anchor(each),
        "data-key": each.title,
        "aria-current": each === view && "page",
      };
      return element("a", attributes, each.title, element("kbd", { "aria-hidden": "true" }, at + 1));
    }),
  );
  view.render(/** @type {HTMLElement} */ (pane.firstElementChild));
  renderDetails(aside);
}

function renderSummary() {
  const counts = [...Map.groupBy(state.features, (feature) => feature.state)].map(([name, all]) => [
    name,
    all.length,
  ]);
  const notes = [!state.isConnected && "disconnected", state.isBuilding && "building"];
  show(find("#summary"), [counts, notes], () => [
    counts
      .sort()
      .map(([name, count]) => element("span", { class: "count", "data-state": name }, `${count} ${name}`)),
    notes.map((note) => note && badge(note)),
  ]);
  const troubles = state.features.filter(({ state }) => ["failed", "skipped"].includes(state)).length;
  const count = troubles + (state.built?.failed.length ?? 0);
  document.title = count > 0 ? `(${count}) Plugyard` : "Plugyard";
}

function renderSelection() {
  const { features, selected, presets } = state.description;
  const ids = [...new Map(features.map(({ id, fixture }) => [id, fixture ? `${id} (fixture)` : id]))].sort();
  const current = selected.features.join(", ");
  show(find("#selection"), [ids, selected, presets], () => {
    /** @type {[string, string][]} */
    const several = selected.features.length > 1 ? [[current, current]] : [];
    const feature = select("Feature to run", [["", "All features"], ...several, ...ids], current);
    const preset = presetPicker("Preset");
    const run = () =>
      act("select", { features: feature.value.split(", ").filter(Boolean), config: preset.value || null });
    return [feature, preset, button("Run", run, { class: "primary" })];
  });
}

function renderAlerts() {
  const { refusal, built, status } = state;
  const failed = view === activity ? [] : (built?.failed ?? []);
  const standing = [
    status.stuck,
    status.state_error,
    status.config_error && `The new settings are refused: ${status.config_error}`,
  ];
  show(find("#alerts"), [refusal, failed, standing], () => [
    refusal &&
      element(
        "div",
        {},
        element("pre", {}, refusal),
        button("Dismiss", () => update({ refusal: "" }), { class: "dismiss" }),
      ),
    failed.length > 0 &&
      element(
        "div",
        {},
        `${failed.join(", ")} did not build.`,
        element("a", { href: anchor(activity) }, "Show the errors"),
      ),
    standing.map((text) => text && element("div", {}, element("pre", {}, text))),
  ]);
}

/** @param {KeyboardEvent} event */
function press(event) {
  const isTyping = event.target instanceof Element && event.target.matches("input, textarea, select");
  if (event.key === "Escape" && state.chosen) return closeDetails();
  if (event.key === "Escape") return pane.focus();
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  const numbered = VIEWS[Number(event.key) - 1];
  if (numbered) {
    location.hash = anchor(numbered);
    pane.focus();
  }
  if (event.key === "/") {
    event.preventDefault();
    filter.focus();
  }
}

/** @param {string | null} theme With none, the system's. */
function setTheme(theme) {
  if (!theme) return;
  document.documentElement.style.colorScheme = theme;
  localStorage.setItem("theme", theme);
}

find("#theme").addEventListener("click", () => {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  setTheme((localStorage.getItem("theme") ?? system) === "dark" ? "light" : "dark");
});
filter.addEventListener("input", () => update({ filter: filter.value }));
addEventListener("keydown", press);
addEventListener("hashchange", route);
addEventListener("resize", () => update());
changes.addEventListener("change", render);
setTheme(localStorage.getItem("theme"));
route();
