// A real demo, a real Chromium, and the checks that every page must pass.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import axe from "axe-core";
import { chromium } from "playwright-core";

export const BUILD = resolve(process.env.CARGO_TARGET_DIR ?? "target", "debug");

const PHONE = { width: 360, height: 740 };
const DESKTOP = { width: 1100, height: 800 };

export async function startDemo(hosting, sam = "single") {
  const dir = mkdtempSync(join(tmpdir(), "muhar-browser-"));
  const program = join(BUILD, "muhar");
  const options = {
    stdio: ["ignore", "ignore", "inherit"],
    env: { ...process.env, MUHAR_STOP_WITH_PARENT: "1" },
  };
  const child = spawn(
    program,
    ["demo", "--dir", dir, "--port", "0", "--hosting", hosting, "--sam", sam],
    options,
  );
  const exited = once(child, "exit");
  await eventually("the demo", () => {
    assert.equal(child.exitCode, null, "the demo did not start");
    return existsSync(join(dir, "demo.json"));
  });
  const stop = async () => {
    child.kill();
    await exited;
    rmSync(dir, { recursive: true });
  };
  const muhar = (...words) => execFileSync(program, words, { cwd: dir, stdio: "pipe" });
  const read = (name) => readFileSync(join(dir, name), "utf8");
  const restart = async (service) => {
    const old = read(`run/${service}.pid`);
    const [, monitor] = read(`${service}.toml`).match(/\[monitor\]\nlisten = "(.*)"/);
    process.kill(Number(old), "SIGKILL");
    const isReady = async () => (await fetch(`http://${monitor}/readyz`).catch(() => null))?.ok;
    await eventually("the restart", () => read(`run/${service}.pid`) !== old && isReady());
  };
  return { ...JSON.parse(read("demo.json")), dir, stop, muhar, restart };
}

/** Waits for something that another process does. The deadline only ends a hung test. */
export async function eventually(what, check) {
  for (let tries = 0; tries < 1200; tries++, await sleep(50)) {
    const found = await check();
    if (found) return found;
  }
  assert.fail(`gave up waiting for ${what}`);
}

export function startBrowser() {
  return chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    // Chromium's sandbox does not run as root.
    chromiumSandbox: process.getuid() !== 0,
    args: ["--disable-background-networking", "--no-proxy-server"],
  });
}

/** A page that keeps what it sent, and any script error or breach of its security policy. */
export async function openPage(browser, options = {}) {
  const page = await (await browser.newContext({ viewport: DESKTOP, ...options })).newPage();
  Object.assign(page, { sent: [], faults: [] });
  page.on("request", (request) => page.sent.push(`${request.url()} ${request.postData() ?? ""}`));
  page.on("pageerror", (error) => page.faults.push(error.message));
  page.on(
    "console",
    (message) =>
      /Content Security Policy|Trusted/.test(message.text()) && page.faults.push(message.text()),
  );
  return page;
}

/** With SCREENSHOTS set to a directory, it also saves the page there at both widths. */
export async function inspect(page, name) {
  await page.waitForLoadState();
  for (const [size, viewport] of Object.entries({ phone: PHONE, desktop: DESKTOP })) {
    await page.setViewportSize(viewport);
    const width = await page.evaluate(() => document.documentElement.scrollWidth);
    assert.ok(width <= viewport.width, `${name} scrolls sideways on a ${size}`);
    const folder = process.env.SCREENSHOTS;
    if (folder)
      await page.screenshot({ path: join(folder, `${name}-${size}.png`), fullPage: true });
  }
  assert.deepEqual(page.faults, []);
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => globalThis.axe.run({ preload: false }));
  assert.deepEqual(
    violations.map(({ id, nodes }) => `${name}: ${id} at ${nodes[0].html}`),
    [],
  );
}
