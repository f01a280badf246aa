// Headless Chromium, for a script that a test in tests/suite has started in its own folder.

import assert from "node:assert/strict";
import { existsSync, renameSync } from "node:fs";
import { chromium } from "playwright-core";

/** Generous, since it only ever runs out in a test that fails. */
const PATIENCE = 60_000;

/** @type {Record<string, string>} */
export const input = JSON.parse(process.argv[2]);

/**
 * Opens `link`. An uncaught error or a dialog in the page fails the test.
 * @param {string} link
 * @param {(page: import("playwright-core").Page) => Promise<void>} steps
 */
export async function visit(link, steps) {
  const onPath = (process.env.PATH ?? "").split(":").map((folder) => `${folder}/chromium`);
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? onPath.find(existsSync) });
  const page = await (await browser.newContext({ viewport: { width: 1280, height: 720 } })).newPage();
  /** @type {unknown[]} */
  const troubles = [];
  page.on("pageerror", (error) => troubles.push(error));
  page.on("dialog", (dialog) => troubles.push(dialog.message()));
  page.setDefaultTimeout(PATIENCE);
  try {
    await page.goto(link);
    await steps(page);
    assert.deepEqual(troubles, []);
  } catch (error) {
    console.error(troubles, await page.innerText("body"));
    throw error;
  } finally {
    await browser.close();
  }
}

/**
 * Moves a library that the test has staged into the plugin folder.
 * @param {string} staged
 * @param {string} name
 */
export function deploy(staged, name) {
  renameSync(staged, `plugins/${name}`);
}
