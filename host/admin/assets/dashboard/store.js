// All that the views show, kept in step with the host.

import { Connection, messageOf } from "../connection.js";
import { join } from "./model.js";

/**
 * @import { Description, Feature, Status } from "./model.js"
 * @typedef {{environment: string, at: number}} Stamp
 * @typedef {Stamp & {level: string, target: string, message: string}} LogRecord
 * @typedef {{name: string, depth: number, start: number, duration: number, has_failed: boolean}} Span
 * @typedef {Stamp & {spans: Span[]}} Trace
 * @typedef {Stamp & {failed: string[], diagnostics: string}} Built
 *
 * @typedef {object} View
 * @property {string} title
 * @property {(pane: HTMLElement) => void} render
 * @property {() => void} [leave]
 */

const KEPT_RECORDS = 500;
const KEPT_TRACES = 200;

/** The least time between two refreshes, in milliseconds. */
const PAUSE = 100;

export const state = {
  isConnected: false,
  /** @type {Status} */
  status: { features: [], skipped: [], mapped: [], environments: [], config_error: null, stuck: null },
  /** @type {Description} */
  description: {
    features: [],
    presets: [],
    selected: { features: [], config: null },
    events: [],
    methods: [],
    environments: {},
  },
  /** @type {Feature[]} */
  features: [],
  /** @type {LogRecord[]} */
  records: [],
  /** How many records there have been. */
  recordCount: 0,
  /** @type {Trace[]} */
  traces: [],
  /** @type {Built | undefined} */
  built: undefined,
  isBuilding: false,
  /** Why the latest action has failed. */
  refusal: "",
  filter: "",
  /** The id of the feature whose details are open. */
  chosen: "",
};

export const changes = new EventTarget();
let isRenderDue = false;

/** @param {Partial<typeof state>} [values] */
export function update(values = {}) {
  Object.assign(state, values);
  if (isRenderDue) return;
  isRenderDue = true;
  requestAnimationFrame(() => {
    isRenderDue = false;
    changes.dispatchEvent(new Event("change"));
  });
}

/** @param {unknown[]} texts */
export function matches(...texts) {
  return texts.join(" ").toLowerCase().includes(state.filter.toLowerCase());
}

export const host = new Connection("/socket", {
  news: takeIn,
  missed: refresh,
  changed(isConnected) {
    update({ isConnected });
    if (!isConnected) return;
    // The host tells its history again.
    update({ records: [], traces: [] });
    refresh();
  },
});

/**
 * Has the host do something, and shows why if it does not.
 * @param {string} method
 * @param {object} params
 */
export function act(method, params) {
  update({ refusal: "" });
  host.ask(method, params).then(refresh, (error) => update({ refusal: messageOf(error) }));
}

/** @param {any} news */
function takeIn(news) {
  if (news.kind === "changed") refresh();
  if (news.kind === "building") update({ isBuilding: true });
  if (news.kind === "built") update({ isBuilding: false, built: news });
  if (news.kind === "trace") update({ traces: withTrace(news) });
  if (news.kind === "log") {
    update({ records: [...state.records, news].slice(-KEPT_RECORDS), recordCount: state.recordCount + 1 });
  }
}

/**
 * The first of each environment, which is its boot, stays.
 * @param {any} trace
 */
function withTrace(trace) {
  const all = [...state.traces, trace];
  const isBoot = (/** @type {any} */ own) => all.find((each) => each.environment === own.environment) === own;
  return all.filter((own, at) => at >= all.length - KEPT_TRACES || isBoot(own));
}

/** Apart, since `status` answers even while a feature keeps the main thread. */
const followers = [follow("status", "status"), follow("describe", "description")];

// Lost events, calls in flight and times change all the while, so the host does not announce them.
setInterval(() => ["#environments", "#features"].includes(location.hash) && followers[0](), 1000);

function refresh() {
  for (const ask of followers) ask();
}

/**
 * Returns a function that asks again, though never twice at once.
 * @param {string} method
 * @param {"status" | "description"} field
 */
function follow(method, field) {
  let [isAsking, isStale] = [false, false];
  return async () => {
    isStale = true;
    if (isAsking) return;
    isAsking = true;
    while (isStale) {
      isStale = false;
      // The next connection asks again.
      state[field] = await host.ask(method).catch(() => state[field]);
      update({ features: join(state.description, state.status) });
      await new Promise((resolve) => setTimeout(resolve, PAUSE));
    }
    isAsking = false;
  };
}
