// The stream of events. The host decodes them only while this has its socket open.

import { Connection } from "../connection.js";
import { badge, button, element, empty, faint, show, table, time } from "./dom.js";
import { matches, state, update } from "./store.js";

/**
 * @typedef {object} Sighting
 * @property {number} at
 * @property {string} environment
 * @property {string} sender
 * @property {string} name
 * @property {[string, unknown][] | null} arguments
 */

const KEPT = 200;
const LONGEST_VALUE = 500;

/** @type {Connection | undefined} */
let connection;
/** @type {Sighting[]} */
let latest = [];
const stream = { seen: 0, missed: 0, isPaused: false, isOpen: false };

/** @type {import("./store.js").View} */
export const events = {
  title: "Events",
  render(pane) {
    if (stream.isPaused || document.hidden) disconnect();
    else connection ??= connect();
    if (!pane.firstChild) pane.append(element("div", { class: "actions" }), element("section"), element("p"));
    show(pane.children[0], [stream.isPaused, stream.isOpen], controls);
    show(pane.children[1], [stream.seen, latest.length, state.filter], () => {
      const shown = latest.filter(isWanted).reverse();
      return shown.length > 0
        ? table(["Time", "Event", "From", "Arguments"], shown.map(row), "log")
        : empty("Events appear here as they are delivered.");
    });
    show(
      pane.children[2],
      stream.missed,
      () => stream.missed > 0 && faint(`${stream.missed} came too fast to be shown.`),
    );
  },
  leave: disconnect,
};

// A hidden tab gets no frames, and so no render.
document.addEventListener("visibilitychange", () => (document.hidden ? disconnect() : update()));

function connect() {
  return new Connection("/events", {
    /** @param {Sighting} event */
    news(event) {
      if (!isWanted(event)) return;
      latest.push(event);
      latest.splice(0, latest.length - KEPT);
      stream.seen += 1;
      update();
    },
    missed(count) {
      stream.missed += count;
    },
    changed(isOpen) {
      stream.isOpen = isOpen;
      update();
    },
  });
}

function disconnect() {
  connection?.close();
  connection = undefined;
}

/** @param {Sighting} event */
function isWanted({ name, sender, environment }) {
  return matches(name, sender, environment);
}

function controls() {
  const toggle = () => {
    stream.isPaused = !stream.isPaused;
    update();
  };
  const clear = () => {
    latest = [];
    stream.missed = 0;
    update();
  };
  return [
    button(stream.isPaused ? "Resume" : "Pause", toggle, { "data-key": "toggle" }),
    button("Clear", clear),
    badge(stream.isPaused ? "paused" : stream.isOpen ? "live" : "disconnected"),
  ];
}

/** @param {Sighting} event */
function row({ at, name, sender, environment, arguments: values }) {
  const shown = values?.map(([name, value]) => {
    const text = JSON.stringify(value);
    return [faint(`${name}: `), text.slice(0, LONGEST_VALUE), text.length > LONGEST_VALUE && "…", "  "];
  });
  return [
    time(at),
    element("b", {}, name),
    [sender, environment !== "main" && faint(`@${environment}`)],
    element("pre", {}, shown ?? faint("too large to show")),
  ];
}
