// JSON-RPC with the host, over a WebSocket that comes back by itself.

const FIRST_DELAY = 100;
const LONGEST_DELAY = 2000;

/**
 * @typedef {object} Listener
 * @property {(bulletin: any) => void} news
 * @property {(count: number) => void} missed News that the host dropped, since this fell behind.
 * @property {(isOpen: boolean) => void} changed The socket has opened or closed.
 */

export class Connection {
  /** @type {WebSocket | undefined} */
  #socket;
  /** @type {Map<number, {resolve: (result: any) => void, reject: (error: Error) => void}>} */
  #pending = new Map();
  #lastId = 0;
  #delay = FIRST_DELAY;
  #isWanted = true;

  /**
   * @param {string} path
   * @param {Listener} listener
   */
  constructor(path, listener) {
    this.#open(withToken(path).href.replace(/^http/, "ws"), listener);
  }

  /**
   * @param {string} method
   * @param {object} [params]
   * @returns {Promise<any>}
   */
  ask(method, params = {}) {
    return new Promise((resolve, reject) => {
      if (this.#socket?.readyState !== WebSocket.OPEN) {
        throw new Error("the host is not connected");
      }
      const id = ++this.#lastId;
      this.#socket.send(JSON.stringify({ jsonrpc: "2.0", id, method, params }));
      this.#pending.set(id, { resolve, reject });
    });
  }

  close() {
    this.#isWanted = false;
    this.#socket?.close();
  }

  /**
   * @param {string} url
   * @param {Listener} listener
   */
  #open(url, listener) {
    if (!this.#isWanted) return;
    this.#socket = new WebSocket(url);
    this.#socket.onopen = () => {
      this.#delay = FIRST_DELAY;
      listener.changed(true);
    };
    this.#socket.onmessage = ({ data }) => {
      const { id, result, error, method, params } = JSON.parse(data);
      if (method === "news") return listener.news(params);
      if (method === "missed") return listener.missed(params.count);
      const pending = this.#pending.get(id);
      this.#pending.delete(id);
      if (error) pending?.reject(new Error(error.message));
      else pending?.resolve(result);
    };
    this.#socket.onclose = () => {
      for (const { reject } of this.#pending.values()) {
        reject(new Error("the host was disconnected before it answered"));
      }
      this.#pending.clear();
      listener.changed(false);
      setTimeout(() => this.#open(url, listener), this.#delay);
      this.#delay = Math.min(2 * this.#delay, LONGEST_DELAY);
    };
  }
}

/**
 * A URL of the host, with the token that this page was opened with.
 * @param {string} path
 * @param {Record<string, string | null>} [parameters] Those that are null are left out.
 */
export function withToken(path, parameters = {}) {
  const url = new URL(path, location.origin);
  const token = new URLSearchParams(location.search).get("token");
  for (const [name, value] of Object.entries({ token, ...parameters })) {
    if (value !== null) url.searchParams.set(name, value);
  }
  return url;
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}
