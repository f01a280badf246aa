// One browser environment: sets its features up in order, and again whenever the host's plan changes.

import { Connection, messageOf, withToken } from "../connection.js";
import { Context } from "./context.js";
import { isTop, Neighbours, urlFor } from "./neighbours.js";

/**
 * @import { Service } from "./context.js"
 * @import { Call } from "./neighbours.js"
 * @typedef {{id: string, version: string, requires: string[], module: string, config: any}} Feature
 * @typedef {object} Configs
 * @property {Feature[]} features In setup order.
 * @property {Record<string, {browser: string | null, instances: string[]}>} environments
 * @property {Record<string, string>} topology
 * @typedef {Partial<Record<"setup" | "run" | "dispose", (cx: Context) => unknown>>} Module
 * @typedef {{feature: Feature, module: Module, cx: Context, stop: AbortController}} Instance
 */

/** How many milliseconds a `setup` or a `dispose` may hold up its environment. */
const PATIENCE = 10_000;

/**
 * @param {string} stage
 * @param {unknown} work
 */
function inTime(stage, work) {
  const late = new Error(`its ${stage} did not end within ${PATIENCE / 1000} s`);
  return Promise.race([work, new Promise((_, reject) => setTimeout(reject, PATIENCE, late))]);
}

/**
 * What is sent later has the values of now.
 * @param {object} params
 */
const snapshot = (params) => JSON.parse(JSON.stringify(params));

const query = new URLSearchParams(location.search);

/** @param {string} name */
export function enter(name) {
  return new Environment(name);
}

export class Environment {
  /** @type {Configs} */
  configs = { features: [], environments: {}, topology: {} };
  /** @type {Set<{feature: string, event: string, listener: (values: any) => unknown}>} */
  listeners = new Set();
  /** @type {Set<{feature: string, service: string, methods: Service}>} */
  services = new Set();

  /** @type {Instance[]} */
  #running = [];
  /** @type {Map<string, Record<string, any>>} */
  #states = new Map();
  /** @type {Map<string, Worker>} */
  #workers = new Map();
  #frames = 0;
  /** @type {Map<string, string>} By the id of the feature at fault, or by "" for the host. */
  #problems = new Map();
  /** Reloads and events take their turns here, so that no event finds a setup half done. */
  #turns = Promise.resolve();
  /** The latest event that was sent, which nothing may overtake. */
  #sent = Promise.resolve();
  #isRefreshDue = false;
  /** @type {Neighbours | undefined} From the first setup on. */
  #neighbours;
  #name;
  #host;

  /** @param {string} name */
  constructor(name) {
    this.#name = name;
    this.address = query.get("address") ?? name;
    this.#host = new Connection("/socket", {
      news: (news) => (news.kind === "event" ? this.#deliver(news) : this.#refreshSoon()),
      missed: (count) => console.warn(`${count} messages from the host were lost`),
      changed: (isOpen) => isOpen && this.#refreshSoon(),
    });
    addEventListener("pagehide", ({ persisted }) => {
      if (persisted) return;
      // There is no time left to wait for any of them.
      for (const instance of this.#running.toReversed()) this.#dispose(instance);
      this.#neighbours?.leave();
    });
  }

  /**
   * @param {string} event
   * @param {object} [values]
   * @returns {Promise<void>}
   */
  async emit(event, values) {
    const params = snapshot({ event, arguments: values });
    const sent = this.#sent.then(() => this.#host.ask("emit", params));
    this.#sent = sent.catch(() => {});
    return sent;
  }

  /**
   * @param {Call} call
   * @param {string} [environment]
   */
  async call(call, environment) {
    const isHere = environment ? [this.address, this.#name].includes(environment) : this.#provider(call);
    if (isHere) return this.#invoke(call);
    if (environment && this.configs.environments[environment.split("/")[0]]?.browser) {
      return this.#neighbours?.call(environment, call);
    }
    const { feature, service, method, values } = call;
    const params = snapshot({ feature, method: `${service}.${method}`, arguments: values, environment });
    await this.#sent;
    return this.#host.ask("call", params);
  }

  /** @param {string} name */
  frame(name) {
    const { browser, instances } = this.configs.environments[name] ?? {};
    if (browser !== "iframe") throw new Error(`there is no iframe environment \`${name}\``);
    const address = instances[0] === name ? name : `${name}/${this.#frames++}`;
    const src = urlFor(`/env/${name}`, address).href;
    return Object.assign(document.createElement("iframe"), { src, title: name });
  }

  #refreshSoon() {
    if (this.#isRefreshDue) return;
    this.#isRefreshDue = true;
    this.#turns = this.#turns.then(() => this.#attempt("", () => this.#refresh())).then();
  }

  async #refresh() {
    this.#isRefreshDue = false;
    const wanted = { env: this.#name, feature: query.get("feature"), config: query.get("config") };
    const response = await fetch(withToken("/configs", wanted));
    const earlier = this.configs.features;
    if (response.ok) this.configs = await response.json();
    else if (response.status === 404) this.configs = { ...this.configs, features: [] };

    if (isTop) this.#startWorkers();
    // The page that is opened for a worker only starts it.
    const isStandIn = isTop && this.configs.environments[this.#name]?.browser === "worker";
    if (!isStandIn && JSON.stringify(earlier) !== JSON.stringify(this.configs.features)) {
      await this.#restart();
    }
    if (!response.ok) throw new Error(await response.text());
    this.#show("", undefined);
  }

  /** A worker follows the plan by itself, and runs nothing while it has no place in it. */
  #startWorkers() {
    for (const [name, { browser, instances }] of Object.entries(this.configs.environments)) {
      for (const address of browser === "worker" ? instances : []) {
        if (this.#workers.has(address)) continue;
        const worker = new Worker(urlFor(`/env/${name}/entry.js`, address), {
          type: "module",
          name: address,
        });
        worker.onmessage = ({ data }) => data?.plugyard && this.#show(`${data.id}@${address}`, data.problem);
        this.#workers.set(address, worker);
      }
    }
  }

  /** A feature whose new build fails is set up again with its old one. */
  async #restart() {
    this.#neighbours ??= new Neighbours(this.address, async (call) => {
      if (!this.#provider(call)) await this.#turns;
      return this.#invoke(call);
    });
    const old = this.#running.splice(0);
    for (const instance of old.toReversed()) await this.#dispose(instance);
    for (const id of this.#problems.keys()) if (!id.includes("@")) this.#show(id, undefined);

    for (const feature of this.configs.features) {
      const earlier = old.find((instance) => instance.feature.id === feature.id);
      const isRunning = await this.#attempt(feature.id, async () => {
        await this.#setUp(feature, await import(withToken(`/modules/${feature.module}`).href));
      });
      if (!isRunning && earlier)
        await this.#attempt(feature.id, () => this.#setUp(earlier.feature, earlier.module));
    }
    for (const { feature, module, cx } of this.#running) this.#attempt(feature.id, () => module.run?.(cx));
  }

  /**
   * @param {Feature} feature
   * @param {Module} module
   */
  async #setUp(feature, module) {
    const missing = feature.requires.find((id) => !this.#running.some((own) => own.feature.id === id));
    if (missing) throw new Error(`it requires ${missing}, which does not run`);
    const state = this.#states.get(feature.id) ?? {};
    this.#states.set(feature.id, state);
    const stop = new AbortController();
    const cx = new Context(this, feature, state, stop.signal);
    try {
      await inTime("setup", module.setup?.(cx));
    } catch (error) {
      stop.abort();
      throw error;
    }
    this.#running.push({ feature, module, cx, stop });
  }

  /** @param {Instance} instance */
  async #dispose({ feature, module, cx, stop }) {
    await this.#attempt(feature.id, () => inTime("dispose", module.dispose?.(cx)));
    stop.abort();
  }

  /** @param {{name: string, arguments: [string, unknown][] | null}} news */
  #deliver({ name, arguments: values }) {
    if (!values) return console.warn(`${name} was too large for a page, and is lost`);
    this.#turns = this.#turns.then(() => {
      for (const { feature, event, listener } of [...this.listeners]) {
        if (name === event || name.endsWith(`.${event}`)) {
          this.#attempt(feature, () => listener(Object.fromEntries(values)));
        }
      }
    });
  }

  /** @param {Call} call */
  #provider({ feature, service }) {
    return [...this.services].find((own) => own.feature === feature && own.service === service);
  }

  /** @param {Call} call */
  #invoke(call) {
    const { feature, service, method, values } = call;
    const methods = this.#provider(call)?.methods;
    if (!methods?.[method])
      throw new Error(`${feature} has no \`${service}.${method}\` in \`${this.address}\``);
    return methods[method](...values);
  }

  /**
   * Returns whether `work` has succeeded. If not, the page says so.
   * @param {string} id
   * @param {() => unknown} work
   */
  async #attempt(id, work) {
    try {
      await work();
      return true;
    } catch (error) {
      console.error(id, error);
      this.#show(id, messageOf(error));
      return false;
    }
  }

  /**
   * @param {string} id
   * @param {string | undefined} problem
   */
  #show(id, problem) {
    if (problem === undefined) this.#problems.delete(id);
    else this.#problems.set(id, problem);
    if (!globalThis.document) return postMessage({ plugyard: true, id, problem });
    const lines = [...this.#problems].map(([id, problem]) => (id ? `${id}: ${problem}` : problem));
    const alert = document.getElementById("plugyard-problems");
    if (alert) Object.assign(alert, { textContent: lines.join("\n"), hidden: lines.length === 0 });
  }
}
