// A passkey on a certificate, in Chromium with a virtual authenticator and a resident SAM.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { BUILD, eventually, inspect, openPage } from "./harness.js";
import {
  FILES,
  PIN,
  addAuthenticator,
  alert,
  choosePin,
  heading,
  news,
  press,
  setUp,
} from "./steps.js";

const NEW_PIN = { "New PIN": "guava 2846", "Repeat the PIN": "guava 2846" };

test("a passkey guards a certificate, and a CA can require one", async (t) => {
  const { demo, browser, upload, identify, sql, forget, submit } = await setUp(
    t,
    "ttp",
    "resident",
  );
  const run = (program, line, input) =>
    execFileSync(join(BUILD, program), line.split(" "), { cwd: demo.dir, input, stdio: "pipe" });
  const page = await openPage(browser);
  const authenticator = await addAuthenticator(page);
  const sign = async (pin) => {
    await upload(page, FILES);
    await page.getByLabel("Username").fill("demo1");
    await page.getByLabel("Signing PIN").fill(pin);
    await page.getByLabel("Signing PIN").press("Enter");
  };
  const renew = async (name) => {
    await page.getByRole("link", { name: "Renew" }).click();
    forget();
    await identify(page);
    await page.getByLabel("New signing PIN").waitFor();
    if (name) await inspect(page, name);
    await choosePin(page, PIN);
    await news(page, "Your certificate is ready");
  };
  const kycPin = { "KYC PIN": demo.users[0].kyc_pin };

  await page.goto(demo.portal);
  await submit(page, { Username: "demo1" });
  await renew();
  await press(page, "Add a passkey");
  await inspect(page, "portal-add-passkey");
  await submit(page, { "Present signing PIN": "not the PIN" });
  await alert(page, "PIN is wrong");
  await submit(page, { "Present signing PIN": PIN });
  await news(page, "passkey is added");
  await page.getByText("It signs only with your passkey").waitFor();
  await inspect(page, "portal-passkey");
  assert.match(run("muhar-sam", "keys demo1").toString(), /with a passkey/);
  await sign(PIN);
  await heading(page, "Signed by Demo User 1");

  // A KMS that has forgotten it asks for none, and the SAM refuses the PIN alone.
  sql("kms", "UPDATE certificates SET passkey = 'none'");
  await sign(PIN);
  await alert(page, "PIN is wrong");
  await page.getByLabel("Signing PIN").fill(PIN);
  await page.getByLabel("Signing PIN").press("Enter");
  await heading(page, "Signed by Demo User 1");

  await page.goto(demo.portal);
  await press(page, "Reset PIN");
  await submit(page, { ...kycPin, ...NEW_PIN });
  await news(page, "PIN is reset");
  await press(page, "Remove passkey");
  await submit(page, { "Present signing PIN": NEW_PIN["New PIN"] });
  await news(page, "passkey is removed");

  const file = join(demo.dir, "ceremony.toml");
  writeFileSync(file, readFileSync(file, "utf8") + "require_passkey = true\n");
  run("muhar-sam", "order amend --out amend.json");
  for (const { key, passphrase } of demo.officers.slice(1))
    run("muhar", `officer sign amend.json --key ${key} --passphrase-stdin`, passphrase);
  run("muhar-sam", "apply amend.json");
  await sign(NEW_PIN["New PIN"]);
  await alert(page, "requires a passkey");
  await page.goto(demo.portal);
  await renew("enrol-passkey");
  await sign(PIN);
  await heading(page, "Signed by Demo User 1");

  // One who has lost it can do nothing with the certificate but revoke it.
  await authenticator("clearCredentials");
  await sign(PIN);
  await alert(page, "needs its passkey");
  await page.goto(demo.portal);
  await page.getByRole("button", { name: "Revoke" }).first().click();
  await submit(page, kycPin);
  await news(page, "key is destroyed");
  await eventually("the holder's news", async () =>
    (await (await fetch(`${demo.inbox}.json`)).text()).includes("a passkey was added"),
  );
});
