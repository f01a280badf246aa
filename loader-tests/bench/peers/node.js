// The benchmark's work, done in Node. Each run checks its work and prints one sample.

import assert from "node:assert/strict";
import { EventEmitter } from "node:events";
import { readdirSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";

const require = createRequire(import.meta.url);

/**
 * Sends `count` events to warm up, and as many against the clock.
 * @param {number} count
 * @param {{total: number}[]} listeners
 * @param {(n: number) => void} send
 * @returns {number} The nanoseconds that one took.
 */
function nanosecondsEach(count, listeners, send) {
  const pass = () => {
    const start = performance.now();
    for (let n = 0; n < count; n++) send(n);
    return ((performance.now() - start) * 1e6) / count;
  };
  pass();
  const each = pass();
  for (const { total } of listeners) assert.equal(total, count * (count + 1));
  return each;
}

/** @param {string} count */
const tallies = (count) => Array.from({ length: Number(count) }, () => ({ total: 0 }));

/** @type {Record<string, (...args: string[]) => number | Promise<number>>} */
const peers = {
  emitter(count) {
    const [emitter, listeners] = [new EventEmitter(), tallies(count)];
    for (const own of listeners) {
      emitter.on("tick", (a, b) => {
        own.total += a + b;
      });
    }
    return nanosecondsEach(256_000, listeners, (n) => emitter.emit("tick", n, 1));
  },

  async extension(count) {
    const listeners = tallies(count);
    const features = listeners.map((own, at) => ({
      name: `listener-${at}`,
      target: "tick",
      /** @param {{a: number, b: number}} tick */
      handler: ({ a, b }) => {
        own.total += a + b;
      },
    }));
    const { context } = await require("@forrestjs/core").run({ features });
    return nanosecondsEach(5_000, listeners, (n) => context.createExtension.sync("tick", { a: n, b: 1 }));
  },

  "write-features"(folder, count) {
    for (let at = 0; at < Number(count); at++) {
      const action = `{ name: "listener-${at}", target: "$INIT_FEATURE", handler: () => { globalThis.started++; } }`;
      writeFileSync(`${folder}/listener-${at}.cjs`, `module.exports = () => [${action}];`);
    }
    return Number(count);
  },

  async boot(folder) {
    const counter = Object.assign(globalThis, { started: 0 });
    const features = readdirSync(folder).map((file) => require(`${folder}/${file}`));
    await require("@forrestjs/core").run({ features });
    return counter.started;
  },
};

const [name, ...args] = process.argv.slice(2);
console.log(String(await peers[name](...args)));
