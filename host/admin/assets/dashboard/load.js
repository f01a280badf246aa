// Which feature takes the main thread's time: its share of the last few seconds, and its total.

import { element, faint } from "./dom.js";

/** @typedef {import("./model.js").Feature} Feature */

/** How far back a share looks, and the least that it may go by, in milliseconds. */
const [WINDOW, MIN_WINDOW] = [5000, 500];

/** @type {{at: number, features: Feature[]}[]} */
let readings = [];

/** @param {Feature[]} features The latest from the host. */
export function note(features) {
  if (readings.at(-1)?.features === features) return;
  const at = performance.now();
  readings = [...readings.filter((reading) => at - reading.at <= WINDOW), { at, features }];
}

/**
 * In percent of one main thread: the busiest, if it runs in several environments.
 * @param {Feature} feature
 */
export function shareOf({ id, instances }) {
  const span = (readings.at(-1)?.at ?? 0) - (readings[0]?.at ?? 0);
  if (span < MIN_WINDOW) return 0;
  const earlier = readings[0].features.find((feature) => feature.id === id)?.instances ?? [];
  const growths = instances.map(({ environment, main_thread_seconds: now }) => {
    const then = earlier.find((each) => each.environment === environment)?.main_thread_seconds;
    return (now ?? 0) - (then ?? now ?? 0);
  });
  return Math.min(100, Math.round((Math.max(0, ...growths) * 1e5) / span));
}

/** @param {Feature} feature */
export function mainThreadUse(feature) {
  const total = feature.instances.reduce((sum, each) => sum + (each.main_thread_seconds ?? 0), 0);
  const share = shareOf(feature);
  const label = `The share of the main thread that ${feature.id} takes`;
  return (
    feature.instances.length > 0 &&
    element(
      "span",
      { class: "load" },
      element("meter", { max: 100, value: String(share), "aria-label": label }),
      ` ${share}% `,
      faint(`${total.toFixed(1)} s in all`),
    )
  );
}
