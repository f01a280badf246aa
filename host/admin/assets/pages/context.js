// What a feature's module is given: its way to the host and to the other environments.

/**
 * @import { Environment, Feature } from "./environment.js"
 * @typedef {Record<string, (...values: any[]) => any>} Service
 */

export class Context {
  #environment;

  /**
   * @param {Environment} environment
   * @param {Feature} feature
   * @param {Record<string, any>} state
   * @param {AbortSignal} signal
   */
  constructor(environment, feature, state, signal) {
    this.#environment = environment;
    /** The feature's id. */
    this.id = feature.id;
    /** Where it runs, as in `page` or `workers/1`. */
    this.environment = environment.address;
    /** Its settings for this environment. */
    this.config = feature.config;
    /** Whatever is put here is still there after a reload. */
    this.state = state;
    /** Aborts when the feature is disposed. */
    this.signal = signal;
    /** An element of the feature's own, removed when it is disposed. A worker has none. */
    this.root = globalThis.document?.body.appendChild(document.createElement("div"));
    this.root?.setAttribute("data-feature", feature.id);
    signal.addEventListener("abort", () => this.root?.remove());
  }

  /** The address of each environment. */
  get topology() {
    return this.#environment.configs.topology;
  }

  /**
   * Listens to a remote event.
   * @param {string} event `Trait.on_event`, or just `on_event`.
   * @param {(values: any) => unknown} listener Gets the arguments, by name.
   */
  on(event, listener) {
    this.#add(this.#environment.listeners, { feature: this.id, event, listener });
  }

  /**
   * Dispatches a remote event, to every environment and every tab, this one too.
   * @param {string} event
   * @param {object} [values] By name, or a list.
   */
  emit(event, values) {
    return this.#environment.emit(event, values);
  }

  /**
   * A client, whose methods take their arguments in order and return promises.
   * @param {string} feature The provider.
   * @param {string} service The name of the contract.
   * @param {string} [environment] By default this one, if the service is here, or else the host.
   * @returns {Service}
   */
  service(feature, service, environment) {
    /** @type {(_: Service, method: string | symbol) => Service[string] | undefined} */
    const get = (_, method) => {
      // With a `then`, it would pass for a promise.
      if (typeof method !== "string" || method === "then") return undefined;
      return (...values) => this.#environment.call({ feature, service, method, values }, environment);
    };
    return new Proxy({}, { get });
  }

  /**
   * Offers a service to the other features of this tab.
   * @param {string} service
   * @param {Service} methods
   */
  provide(service, methods) {
    this.#add(this.#environment.services, { feature: this.id, service, methods });
  }

  /**
   * Starts an instance of an `iframe` environment, for as long as this feature runs.
   * @param {string} environment
   * @param {Element} [parent] The feature's `root` by default.
   */
  mount(environment, parent = this.root) {
    const frame = this.#environment.frame(environment);
    parent?.append(frame);
    this.signal.addEventListener("abort", () => frame.remove());
    return frame;
  }

  /**
   * @template T
   * @param {Set<T>} table
   * @param {T} row
   */
  #add(table, row) {
    this.signal.throwIfAborted();
    table.add(row);
    this.signal.addEventListener("abort", () => table.delete(row));
  }
}
