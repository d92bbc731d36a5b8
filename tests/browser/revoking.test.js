// A revocation code, from the enrolment that shows it to the page that takes it.

import assert from "node:assert/strict";
import { test } from "node:test";

import { eventually, inspect, openPage } from "./harness.js";
import { PIN, alert, choosePin, heading, press, setUp } from "./steps.js";

test("a subscriber who cannot log in revokes every certificate with their newest code", async (t) => {
  const { demo, browser, code, identify, sql, forget } = await setUp(t, "ttp");
  const nextCode = () => (forget(), code());
  const page = await openPage(browser);
  const shown = page.locator("#new-revocation-code");
  const enrol = async (look) => {
    await page.goto(`${demo.portal}/enrol`);
    await nextCode();
    await identify(page);
    await heading(page, "Check your certificate");
    const seen = await look();
    await choosePin(page, PIN);
    await heading(page, "Log in");
    return seen;
  };

  const first = await enrol(
    async () => (await inspect(page, "enrol-revocation-code"), shown.innerText()),
  );
  assert.match(first, /^(\w{5}-){3}\w{5}$/);
  const seen = () =>
    Promise.all([shown.isVisible(), page.getByText("get a new one in your portal").isVisible()]);
  assert.deepEqual(await enrol(seen), [false, true]);

  await page.locator("#code").fill(await nextCode());
  await press(page, "Log in");
  await press(page, "Get a new code");
  await page.getByLabel("KYC PIN").fill(demo.users[0].kyc_pin);
  await page.locator("#next-code").fill(await nextCode());
  await page.locator("#confirm").click();
  await shown.waitFor();
  await inspect(page, "portal-revocation-code");
  const second = await shown.innerText();
  await press(page, "Log out");
  assert.equal(await shown.textContent(), "");

  const sent = [];
  page.on("request", (request) => sent.push(request.url() + request.postData()));
  await page.getByRole("link", { name: "Use your revocation code" }).click();
  const revoke = async (typed) => {
    await page.getByLabel("Username").fill("demo1");
    await page.getByLabel("Revocation code").fill(typed);
    await press(page, "Revoke all my certificates");
  };
  await revoke(second.slice(1));
  await alert(page, "twenty letters and digits");
  await revoke(first);
  await alert(page, "Only your newest code works");
  await inspect(page, "revoke");
  assert.equal(sql("sam", "SELECT count(*) FROM keys"), "2");
  await page.route("**/portal/manage", (route) => route.abort(), { times: 1 });
  await revoke(second);
  await alert(page, "Not every certificate could be revoked");
  assert.equal(sql("sam", "SELECT count(*) FROM keys"), "1");
  await revoke(second.toLowerCase().replaceAll("-", " ").replaceAll("0", "o"));
  await heading(page, "Your certificates are revoked");
  await inspect(page, "revoke-done");
  const revoked = "SELECT count(*) FROM certificates WHERE reason = 'key-compromise'";
  await eventually("the CA", () => sql("ca", revoked) === "2");
  assert.ok(!sent.join().includes(second.replaceAll("-", "")));

  await page.reload();
  await revoke(second);
  await heading(page, "Nothing to revoke");
  await page.goto(`${demo.portal}/revoke?lang=hi`);
  await inspect(page, "revoke-hindi");
});
