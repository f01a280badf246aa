// The trace of a boot or of a reload, as bars on one scale.

import { element, empty, faint, select, show } from "./dom.js";
import { matches, state, update } from "./store.js";

/** @import { Trace } from "./store.js" */

let chosen = "";

/** @type {import("./store.js").View} */
export const timeline = {
  title: "Timeline",
  render(pane) {
    const { traces, filter } = state;
    const first = traces.find(({ environment }) => environment === "main") ?? traces[0];
    const trace = traces.find((each) => keyOf(each) === chosen) ?? first;
    show(pane, [traces.map(keyOf), chosen, filter], () => {
      if (!trace) return empty("Nothing has been set up yet.");
      const change = (/** @type {{target: HTMLSelectElement}} */ { target }) => {
        chosen = target.value;
        update();
      };
      const total = Math.max(...trace.spans.map(({ start, duration }) => start + duration));
      const picker = select(
        "Trace",
        traces.map((each) => [keyOf(each), titleOf(each)]),
        keyOf(trace),
        { change },
      );
      return [
        element("div", { class: "actions" }, picker, faint(`${milliseconds(total)} in all`)),
        element(
          "ol",
          { class: "spans" },
          trace.spans.filter(isWanted).map((span) => bar(span, total)),
        ),
      ];
    });
  },
};

/**
 * A phase that nobody handles is left out.
 * @param {import("./store.js").Span} span
 * @param {number} at
 * @param {import("./store.js").Span[]} spans
 */
function isWanted({ name, depth }, at, spans) {
  const isEmptyPhase = /^[A-Z_]+ \(/.test(name) && !(spans[at + 1]?.depth > depth);
  return matches(name) && !isEmptyPhase;
}

/** @param {Trace} trace */
function keyOf({ environment, at, spans }) {
  return `${environment} ${at} ${spans[0].duration}`;
}

/** @param {Trace} trace */
function titleOf(trace) {
  const { environment, at, spans } = trace;
  const isBoot = state.traces.find((each) => each.environment === environment) === trace;
  const what = isBoot ? `Boot of ${environment}` : `${spans[0].name} in ${environment}`;
  return `${new Date(at).toTimeString().slice(0, 8)}  ${what}`;
}

/**
 * @param {import("./store.js").Span} span
 * @param {number} total
 */
function bar({ name, depth, start, duration, has_failed }, total) {
  const style = `margin-left: ${(100 * start) / total}%; width: ${(100 * duration) / total}%`;
  const kind = has_failed ? "failed" : name.split(" ")[0];
  return element(
    "li",
    {},
    element("span", { style: `padding-left: ${depth}em`, title: name }, name, has_failed && " (failed)"),
    element("span", { class: "track" }, element("span", { style, "data-kind": kind })),
    faint(milliseconds(duration)),
  );
}

/** @param {number} time */
function milliseconds(time) {
  return `${time.toFixed(time < 10 ? 2 : 0)} ms`;
}
