// The other environments of one tab: its window, its frames and its workers. They call each other
// over a channel of their own, without the host.

import { messageOf, withToken } from "../connection.js";

/** How long a call waits, for a neighbour that is still loading too. */
const PATIENCE = 30_000;

/**
 * @typedef {{feature: string, service: string, method: string, values: unknown[]}} Call
 * @typedef {{kind: "hello", from: string, isNew: boolean}
 *   | {kind: "goodbye", from: string}
 *   | {kind: "call", from: string, to: string, id: string, call: Call}
 *   | {kind: "reply", id: string, result?: unknown, error?: string}} Message
 * @typedef {object} Pending
 * @property {string} environment
 * @property {Call} call
 * @property {string} [callee] Once it has been sent.
 * @property {(result: unknown, error?: string) => void} settle
 */

const query = new URLSearchParams(location.search);

/** Whether this is what the tab was opened with, and not something that it has started. */
export const isTop = !query.has("tab");

const tab = query.get("tab") ?? unique();

function unique() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

/**
 * Where a frame or a worker of this tab is loaded from.
 * @param {string} path
 * @param {string} address
 */
export function urlFor(path, address) {
  return withToken(path, { feature: query.get("feature"), config: query.get("config"), tab, address });
}

export class Neighbours {
  #channel = new BroadcastChannel(tab);
  /** @type {string[]} Whoever was called last comes last. */
  #known = [];
  /** @type {Map<string, Pending>} */
  #pending = new Map();
  #address;
  #answer;

  /**
   * @param {string} address
   * @param {(call: Call) => Promise<unknown>} answer
   */
  constructor(address, answer) {
    this.#address = address;
    this.#answer = answer;
    this.#channel.onmessage = ({ data }) => this.#receive(data);
    this.#send({ kind: "hello", from: address, isNew: true });
  }

  /**
   * @param {string} environment An instance, or an environment for any of its instances.
   * @param {Call} call
   */
  call(environment, call) {
    return new Promise((resolve, reject) => {
      const id = unique();
      /** @type {Pending["settle"]} */
      const settle = (result, error) => {
        clearTimeout(timer);
        this.#pending.delete(id);
        if (error === undefined) resolve(result);
        else reject(new Error(error));
      };
      const timeout = `\`${environment}\` did not answer within ${PATIENCE / 1000}s`;
      const timer = setTimeout(settle, PATIENCE, null, timeout);
      this.#pending.set(id, { environment, call, settle });
      this.#flush();
    });
  }

  leave() {
    this.#send({ kind: "goodbye", from: this.#address });
  }

  /** Sends the calls whose environments have said hello. */
  #flush() {
    for (const [id, pending] of this.#pending) {
      const { environment, call, callee, settle } = pending;
      const to = this.#known.find((own) => own === environment || own.startsWith(`${environment}/`));
      if (callee || !to) continue;
      this.#known = [...this.#known.filter((other) => other !== to), to];
      pending.callee = to;
      try {
        this.#send({ kind: "call", from: this.#address, to, id, call });
      } catch (error) {
        settle(null, messageOf(error));
      }
    }
  }

  /** @param {Message} message */
  async #receive(message) {
    switch (message.kind) {
      case "hello":
        if (!this.#known.includes(message.from)) this.#known.push(message.from);
        if (message.isNew) this.#send({ kind: "hello", from: this.#address, isNew: false });
        return this.#flush();
      case "goodbye":
        this.#known = this.#known.filter((other) => other !== message.from);
        for (const { callee, settle } of this.#pending.values()) {
          if (callee === message.from) settle(null, `\`${callee}\` left before it answered`);
        }
        return;
      case "reply":
        return this.#pending.get(message.id)?.settle(message.result, message.error);
      case "call":
        if (message.to !== this.#address) return;
        try {
          this.#send({ kind: "reply", id: message.id, result: await this.#answer(message.call) });
        } catch (error) {
          this.#send({ kind: "reply", id: message.id, error: messageOf(error) });
        }
    }
  }

  /** @param {Message} message */
  #send(message) {
    this.#channel.postMessage(message);
  }
}
