// The page of `stats`: visits a second over the last minute, and the most visited links.

/** @import { Context } from "../../../host/admin/assets/pages/context.js" */

const SECONDS = 60;
const LINKS = 10;

const STYLE = `
  body { max-width: 760px; margin: 48px auto; padding: 0 20px; font: 15px/1.5 system-ui, sans-serif; }
  h1 { margin: 0; font-size: 40px; }
  h2 { margin: 32px 0 8px; font-size: 14px; color: light-dark(#676a72, #979ba6); }
  .bars { display: flex; align-items: end; gap: 2px; height: 180px; border-bottom: 1px solid #8886; }
  .bars div { flex: 1; border-radius: 2px 2px 0 0; background: #d9662b; }
  ol { margin: 0; padding: 0; }
  li { display: flex; justify-content: space-between; margin: 4px 0; padding: 4px 10px; border-radius: 4px;
       background: linear-gradient(to right, #d9662b33 var(--share), transparent 0); }`;

/** @param {Context} cx */
export async function setup(cx) {
  const stats = cx.service("stats", "Visits");
  /** @type {Map<number, number>} How many visits each second has had. */
  const seconds = cx.state.seconds ?? new Map();
  cx.state.seconds = seconds;
  const [total, caption, bars, links] = [make("h1"), make("h2"), make("div"), make("ol")];
  bars.className = "bars";
  cx.root?.append(make("style", STYLE), total, caption, bars, make("h2", "Most visited"), links);

  let [isDrawing, isStale] = [false, false];
  const draw = async () => {
    isStale = true;
    if (isDrawing) return;
    isDrawing = true;
    while (isStale) {
      isStale = false;
      drawSeconds(seconds, bars, caption);
      // While the host is away, the last counts stay.
      await stats
        .counts()
        .then((/** @type {Record<string, number>} */ all) => drawLinks(all, links, total), console.warn);
    }
    isDrawing = false;
  };
  cx.on("LinkEvents.on_visited", () => {
    seconds.set(now(), (seconds.get(now()) ?? 0) + 1);
    draw();
  });
  const timer = setInterval(() => drawSeconds(seconds, bars, caption), 1000);
  cx.signal.addEventListener("abort", () => clearInterval(timer));
  await draw();
}

/**
 * @param {Map<number, number>} seconds
 * @param {HTMLElement} bars
 * @param {HTMLElement} caption
 */
function drawSeconds(seconds, bars, caption) {
  const first = now() - SECONDS + 1;
  for (const second of seconds.keys()) if (second < first) seconds.delete(second);
  const peak = Math.max(0, ...seconds.values());
  caption.textContent = `Visits a second, over the last minute (at most ${peak})`;
  const columns = Array.from({ length: SECONDS }, (_, at) => {
    const bar = make("div");
    bar.style.height = `${(100 * (seconds.get(first + at) ?? 0)) / Math.max(peak, 4)}%`;
    return bar;
  });
  bars.replaceChildren(...columns);
}

/**
 * @param {Record<string, number>} counts
 * @param {HTMLElement} links
 * @param {HTMLElement} total
 */
function drawLinks(counts, links, total) {
  const ranked = Object.entries(counts).sort(([, a], [, b]) => b - a);
  const sum = ranked.reduce((sum, [, visits]) => sum + visits, 0);
  total.textContent = sum === 1 ? "1 visit" : `${sum} visits`;
  const rows = ranked.slice(0, LINKS).map(([slug, visits]) => {
    const row = make("li");
    row.append(make("span", `/${slug}`), make("b", String(visits)));
    row.style.setProperty("--share", `${(100 * visits) / ranked[0][1]}%`);
    return row;
  });
  links.replaceChildren(...rows);
}

function now() {
  return Math.floor(Date.now() / 1000);
}

/** @param {string} tag */
function make(tag, textContent = "") {
  return Object.assign(document.createElement(tag), { textContent });
}
