// The panel for one feature: all that is known of it, and what can be done to it.

import { badge, button, element, faint, find, focus, select, show, table } from "./dom.js";
import { placesOf } from "./model.js";
import { act, host, state, update } from "./store.js";

/**
 * @import { Child } from "./dom.js"
 * @import { Feature } from "./model.js"
 * @typedef {{key: string, value: unknown, origin: string}} Leaf
 */

/** @type {{askedFor: string, leaves: Leaf[]}} */
const config = { askedFor: "", leaves: [] };

/** @param {string} id */
export function featureLink(id) {
  return button(id, () => update({ chosen: id }), { class: "link", "data-key": `feature ${id}` });
}

/** @param {string} label */
export function presetPicker(label) {
  const { presets, selected } = state.description;
  /** @type {[string, string][]} */
  const options = presets.map((name) => [name, name]);
  return select(label, [["", "No preset"], ...options], selected.config ?? "");
}

/** Gives the focus back to the feature's place in the view. */
export function closeDetails() {
  find("main").focus();
  focus(find("main"), `feature ${state.chosen}`);
  update({ chosen: "" });
}

/** @param {HTMLElement} aside */
export function renderDetails(aside) {
  const feature = state.features.find(({ id }) => id === state.chosen);
  const isNew = feature?.id !== aside.dataset.shown;
  aside.hidden = !feature;
  aside.dataset.shown = feature?.id;
  if (!feature) return;
  askForConfig(feature);
  const leaves = config.leaves.filter(({ key }) => key.startsWith(`${feature.id}.`));
  const dependents = state.features.filter(({ build }) =>
    build?.requires.some(({ id }) => id === feature.id),
  );
  const [ids, { presets, selected }] = [dependents.map(({ id }) => id), state.description];
  show(aside, [feature, leaves, ids, presets, selected, pagesOf(feature)], () =>
    details(feature, leaves, ids),
  );
  if (isNew) aside.focus();
}

/**
 * New settings mean a new generation, so they are asked for only then.
 * @param {Feature} feature
 */
async function askForConfig({ instances }) {
  const askedFor = JSON.stringify(instances);
  if (config.askedFor === askedFor) return;
  config.askedFor = askedFor;
  const environment = instances.find(({ state }) => state === "running")?.environment;
  const leaves = environment ? await host.ask("config", { environment }).catch(() => []) : [];
  if (config.askedFor === askedFor) config.leaves = leaves;
  update();
}

/** @param {Feature} feature */
function pagesOf({ build }) {
  const isPage = (/** @type {string} */ name) => state.description.environments[name]?.browser;
  return state.status.environments.filter(({ name }) => isPage(name) && placesOf(build).includes(name));
}

/**
 * @param {Feature} feature
 * @param {Leaf[]} leaves
 * @param {string[]} dependents
 */
function details(feature, leaves, dependents) {
  const { id, build, others, instances, problem } = feature;
  const close = button("Close", closeDetails);
  const places = instances.map((own) => [own.environment, badge(own.state), own.generation, own.panics]);
  const requires = build?.requires.map(({ id, version, optional }) => [
    featureLink(id),
    faint(` ${version}${optional ? ", optional" : ""}`),
  ]);
  const contracts = Object.entries(build?.contracts ?? {}).flatMap(([role, names]) =>
    names.map((name) => [faint(`${role} `), name]),
  );
  const settings = leaves.map(({ key, value, origin }) => [
    element("code", {}, `${key.slice(id.length + 1)} = ${JSON.stringify(value)}`),
    faint(` ${origin.replace(/.*\//, "")}`),
  ]);
  const files = [build ?? [], others]
    .flat()
    .map(({ version, file }) => [
      `${version} `,
      element("span", { class: "faint", title: file }, file.replace(/.*\//, "")),
    ]);
  return [
    element(
      "div",
      { class: "title" },
      element("h2", {}, id),
      faint(build?.version),
      badge(feature.state),
      close,
    ),
    problem && element("pre", { class: "trouble" }, problem),
    build && actions(feature),
    places.length > 0 && table(["Environment", "State", "Generation", "Panics"], places),
    section("Requires", requires ?? []),
    section("Required by", dependents.map(featureLink)),
    section("Contracts", contracts),
    section("Config", settings),
    section("Files", files),
  ];
}

/** @param {Feature} feature */
function actions(feature) {
  const { id } = feature;
  const preset = presetPicker(`Preset for ${id}`);
  const isOn = ["running", "starting", "browser"].includes(feature.state);
  const open = pagesOf(feature).map(({ name, address }) => {
    const href = `${address}&feature=${encodeURIComponent(id)}`;
    return element("a", { class: "button", href, target: "_blank", rel: "noopener" }, `Open ${name}`);
  });
  const switches = [
    feature.state === "running" && button("Reload", () => act("reload", { ids: [id] })),
    feature.state === "running" && button("Reload fresh", () => act("reload", { ids: [id], fresh: true })),
    button(isOn ? "Disable" : "Enable", () => act(isOn ? "disable" : "enable", { id }), {
      "data-key": "switch",
    }),
    open,
  ];
  const alone = button("Run alone", () => act("select", { features: [id], config: preset.value || null }));
  return [switches, [preset, alone]].map((row) => element("div", { class: "actions" }, row));
}

/**
 * @param {string} title
 * @param {Child[]} items
 */
function section(title, items) {
  const list = element(
    "ul",
    {},
    items.map((item) => element("li", {}, item)),
  );
  return items.length > 0 && [element("h3", {}, title), list];
}
