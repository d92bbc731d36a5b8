// Whatever fails, a page says so and can still be used.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { test } from "node:test";

import { inspect, openPage } from "./harness.js";
import { alert, heading, press, setUp } from "./steps.js";

test("no failure leaves a page unusable", async (t) => {
  const { demo, browser, code, upload } = await setUp(t, "ttp");
  const at = (path) => new URL(path, demo.portal).href;
  const field = (page, label) => page.locator("form:visible").getByLabel(label, { exact: true });
  const logIn = async (page, username, otp) => {
    await field(page, "Username").fill(username);
    await field(page, "One-time code").fill(otp);
    await press(page, "Log in");
  };

  await t.test("a code asked for with no username", async () => {
    const page = await openPage(browser);
    for (const path of ["/portal", "/account", "/portal/enrol"]) {
      await page.goto(at(path));
      await press(page, "Send by SMS");
      await alert(page, "A username has");
      assert.equal(await page.locator(":focus").getAttribute("id"), "username");
      await field(page, "Username").fill("nobody");
    }
    await press(page, "Send by SMS");
    await page.getByText("a code is on its way").waitFor();
    await page.goto(at("/portal"));
    await press(page, "Send by SMS");
    await inspect(page, "no-username");
  });

  await t.test("an answer that never comes, or is a proxy's", async () => {
    const page = await openPage(browser);
    await page.clock.install();
    await page.goto(at("/portal"));
    const held = new EventEmitter();
    await page.route("**/portal/begin", () => held.emit("call"), { times: 1 });
    await Promise.all([once(held, "call"), logIn(page, "nobody", "000000")]);
    await page.locator("form[aria-busy]").waitFor();
    await page.clock.fastForward("02:01");
    await alert(page, "cannot be reached");
    const proxy = (route) => route.fulfill({ status: 502, json: { error: "bad gateway" } });
    await page.route("**/portal/begin", proxy, { times: 1 });
    await logIn(page, "nobody", "000000");
    await alert(page, "cannot be reached");
    await logIn(page, "nobody", "000000");
    await alert(page, "not accepted");
  });

  await t.test("an outage while the page loads", async () => {
    const page = await openPage(browser);
    await page.clock.install();
    for (const [path, button] of [
      ["/portal", "Send by SMS"],
      ["/account/open", "Send me a code"],
    ]) {
      await page.route("**/account/offer", (route) => route.abort());
      await page.goto(at(path));
      await alert(page, "cannot be reached");
      await page.unroute("**/account/offer");
      await page.clock.fastForward("00:06");
      await page.getByRole("button", { name: button, disabled: false }).waitFor();
      assert.equal(await page.getByRole("alert").filter({ hasText: "reached" }).count(), 0);
    }
  });

  await t.test("a next page that never comes", async () => {
    const page = await openPage(browser);
    await page.clock.install();
    await upload(page);
    // A browser stays where it is after a 204, as it does when its user presses Stop.
    await page.route("**/auth?*", (route) => route.fulfill({ status: 204 }), { times: 1 });
    await press(page, "Cancel");
    await Promise.all([page.waitForResponse("**/auth?*"), press(page, "Yes, cancel")]);
    await page.clock.fastForward("00:21");
    await alert(page, "cannot be reached");
    await press(page, "Cancel");
    await press(page, "Yes, cancel");
    await page.getByText("answered 199").waitFor();
  });

  await t.test("a script or a dictionary that does not load", async () => {
    const page = await openPage(browser);
    await page.clock.install();
    await page.route("**/login.js", (route) => route.abort(), { times: 1 });
    await page.goto(at("/portal"));
    const notice = page.getByText("has not finished loading");
    assert.ok(await notice.isHidden());
    await page.evaluate(() => document.getAnimations().forEach((each) => each.finish()));
    assert.ok(await notice.isVisible());
    await inspect(page, "unready");

    await page.route("**/hi.json", () => {});
    await Promise.all([page.waitForRequest("**/hi.json"), page.goto(at("/portal?lang=hi"))]);
    await page.clock.fastForward("00:11");
    await page.locator("#username").fill("demo1");
    assert.equal(await page.locator(".unready").count(), 0);
  });

  await t.test("a browser that keeps no site data", async () => {
    const page = await openPage(browser);
    await page.addInitScript(() =>
      Object.defineProperty(globalThis, "sessionStorage", {
        get() {
          throw new DOMException("Access is denied", "SecurityError");
        },
      }),
    );
    await upload(page);
    await page.goto(at("/account"));
    await field(page, "Username").fill("demo1");
    await page.goto(at("/account/open"));
    await page.getByLabel("Mobile number", { exact: true }).fill("0000012345");
    await page.goto(at("/portal"));
    await logIn(page, "demo1", await code());
    await heading(page, "Signing history");
    assert.deepEqual(page.faults, []);
  });
});
