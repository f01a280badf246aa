// The host's answers, and the one list of features that the views make of them.

/**
 * @typedef {{id: string, version: string, optional: boolean}} Requirement
 * @typedef {object} Build
 * @property {string} id
 * @property {string} version
 * @property {string} tier
 * @property {string} file
 * @property {boolean} fixture
 * @property {boolean} planned
 * @property {Requirement[]} requires
 * @property {Record<"provides" | "listens" | "emits", string[]>} contracts
 * @property {{name: string, multi: boolean, browser: string | null}[]} environments
 *
 * @typedef {object} Member
 * @property {string} environment
 * @property {string | null} feature
 * @property {string} name
 * @property {{name: string, type: string, example: unknown}[]} parameters
 * @property {string | null} result
 * @property {boolean} remote
 * @property {boolean} async
 *
 * @typedef {object} Description
 * @property {Build[]} features
 * @property {string[]} presets
 * @property {{features: string[], config: string | null}} selected
 * @property {Member[]} events
 * @property {Member[]} methods
 * @property {Record<string, {candidate: string | null, browser: string | null, features: string[]}>} environments
 *
 * @typedef {object} Instance
 * @property {string} id
 * @property {string} environment
 * @property {string} version
 * @property {string} state
 * @property {number} generation
 * @property {number} panics
 * @property {number} calls_answering
 * @property {number} calls_awaiting
 * @property {number} futures
 * @property {number | null} main_thread_seconds
 * @property {string | null} last_error
 *
 * @typedef {{name: string, mode: string, address: string, up: boolean, lost_events: number, disagreements: string[]}} Place
 *
 * @typedef {object} Status
 * @property {Instance[]} features
 * @property {{id: string | null, file: string, reason: string}[]} skipped
 * @property {{id: string, version: string, reason: string}[]} mapped
 * @property {Place[]} environments
 * @property {string | null} config_error
 * @property {string | null} stuck
 * @property {string | null} [state_error]
 *
 * @typedef {object} Feature
 * @property {string} id For a file that cannot be read, its name.
 * @property {string} state
 * @property {string | null} problem Why it is skipped, or its last error.
 * @property {Build | undefined} build The one that runs, or else the first.
 * @property {Build[]} others
 * @property {Instance[]} instances
 */

/** A feature is in the first of these that any of its instances is in. */
const STATES = ["failed", "stopped", "disabled", "starting", "running"];

/**
 * @param {Description} description
 * @param {Status} status
 * @returns {Feature[]}
 */
export function join(description, status) {
  const builds = Map.groupBy(description.features, (build) => build.id);
  const instances = Map.groupBy(status.features, (instance) => instance.id);
  const skipped = Map.groupBy(status.skipped, ({ id, file }) => id ?? file.replace(/.*\//, ""));
  const ids = new Set([...builds.keys(), ...instances.keys(), ...skipped.keys()]);
  return [...ids].sort().map((id) => {
    const [all, own] = [builds.get(id) ?? [], instances.get(id) ?? []];
    const build = all.find((each) => each.planned) ?? all[0];
    const reason = skipped.get(id)?.[0].reason;
    const homes = Object.values(description.environments).filter((site) => site.features.includes(id));
    let state = STATES.find((state) => own.some((instance) => instance.state === state));
    if (!state && reason) state = "skipped";
    if (!state && build?.planned && homes.length > 0) {
      state = homes.some((site) => site.browser) ? "browser" : "stopped";
    }
    const problem = reason ?? own.find((instance) => instance.last_error)?.last_error ?? null;
    return {
      id,
      state: state ?? "idle",
      problem,
      build,
      others: all.filter((each) => each.file !== build?.file || each.version !== build?.version),
      instances: own,
    };
  });
}

/** @param {Build | undefined} build */
export function placesOf(build) {
  const names = build?.environments.map((own) => own.name) ?? [];
  return build && names.length === 0 ? ["main"] : names;
}

/** @param {Feature} feature */
export function generationOf({ instances }) {
  return Math.max(0, ...instances.map((instance) => instance.generation));
}
