// A person in Chromium, starting from the demo's sample site.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { createHash } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { test } from "node:test";

import { eventually, inspect, openPage } from "./harness.js";
import { FILES, PIN, SAME_PIN, alert, choosePin, heading, press, setUp } from "./steps.js";

const LEASE = `<body style="margin: 4em; font: 15px/1.6 serif"><h1>Lease</h1>
<p>This document is fictitious. Example Estates lets Flat 0, Sample Street, to Demo User 1 for eleven
months.</p><ol><li>The rent is due on the first of each month.<li>The deposit is two months' rent.
<li>Either party may end the lease with a month's notice.</ol>`;

test("a newcomer enrols from a waiting request and signs, and openssl verifies it", async (t) => {
  const { demo, browser, code, forget, upload, identify } = await setUp(t, "ca");
  const page = await openPage(browser);
  await page.goto(`${demo.sample_site}/authenticator`);
  await inspect(page, "authenticator");
  await page.goto(demo.sample_site);
  await inspect(page, "sample-site");
  await upload(page);
  await inspect(page, "sign");
  assert.equal(await page.locator("li bdi").first().textContent(), FILES[0].name);
  const hash = createHash("sha256").update(FILES[0].buffer).digest("hex");
  assert.equal(await page.locator("li code").first().textContent(), hash);

  await page.getByRole("link", { name: "Enrol a certificate" }).click();
  await identify(page, "not the PIN");
  await alert(page, "not accepted");
  const validity = page.getByLabel("Valid for");
  await validity.selectOption("1 year");
  assert.deepEqual(await validity.locator("option").allTextContents(), [
    "30 days",
    "90 days",
    "180 days",
    "1 year",
    "2 years",
  ]);
  await inspect(page, "enrol");
  // That left the code good.
  const otp = await page.getByLabel("One-time code").inputValue();
  await page.getByLabel("KYC PIN").fill(demo.users[0].kyc_pin);
  await press(page, "Continue");
  await page.getByText("Demo User 1").waitFor();
  const [from, to] = (await page.locator("#validity").textContent()).split(" to ").map(Date.parse);
  assert.ok(Math.abs((to - from) / 86_400_000 - 365) <= 1);
  await choosePin(page, "123456");
  await alert(page, "run of four");
  await inspect(page, "accept");
  await choosePin(page, PIN, "another");
  await alert(page, "differ");
  await choosePin(page, PIN);

  // From here, the keyboard alone, and no other code, even after a wrong PIN.
  await page.getByText("Your certificate is ready").waitFor();
  await page.locator(".badge.checked").nth(1).waitFor();
  assert.ok(await page.getByLabel("One-time code").isHidden());
  for (const key of ["Tab", "Tab", "Tab", "Tab", "Tab", "Space", "Tab", "Tab", "Tab", "Tab"])
    await page.keyboard.press(key);
  await page.keyboard.type("not the PIN\n");
  await alert(page, "PIN is wrong");
  await inspect(page, "first-signature");
  await page.keyboard.type(`${SAME_PIN}\n`);
  await heading(page, "Signed by Demo User 1");
  await page.getByText("You declined this file").waitFor();
  await inspect(page, "result");

  const downloading = page.waitForEvent("download");
  await page.getByRole("link", { name: "Download the signature" }).click();
  await (await downloading).saveAs(join(demo.dir, `${FILES[0].name}.p7s`));
  const command = await page.locator("pre").textContent();
  const verify = (content) => {
    writeFileSync(join(demo.dir, FILES[0].name), content);
    return execSync(`${command} 2>&1`, { cwd: demo.dir, encoding: "utf8" });
  };
  assert.match(verify(FILES[0].buffer), /Verification successful/);
  assert.throws(() => verify("another lease"));

  const logs = ["sam", "kyc", "ca", "kms"].flatMap((service) => {
    demo.muhar("audit", "export", "--config", `${service}.toml`, "--out", `${service}.log`);
    return [`${service}.log`, "--key", `${service}.log/key`];
  });
  demo.muhar("audit", "report", ...logs);
  const report = await openPage(browser);
  await report.goto(`file://${demo.dir}/report.html`);
  await heading(report, "The logs are intact, and no rule was broken");
  await inspect(report, "report");
  assert.equal(report.sent.length, 1);

  const sent = page.sent.join("\n");
  assert.match(sent, /signing\/approve \{/);
  for (const secret of [PIN, SAME_PIN, demo.users[0].kyc_pin, `"${otp}"`])
    assert.ok(!sent.includes(secret));

  // The next signature takes a code. It outlasts a wrong PIN, but serves no other choice of documents.
  const sign = async (pin, button) => {
    await page.getByLabel("Signing PIN").fill(pin);
    await press(page, button);
  };
  for (const unticks of [false, true]) {
    forget();
    await upload(page);
    await page.getByLabel("Username").fill("demo1");
    await page.getByLabel("One-time code").fill(await code());
    await sign("not the PIN", "Sign 2 documents");
    await alert(page, "PIN is wrong");
    if (unticks) {
      await page.getByRole("checkbox").last().uncheck();
      await sign(PIN, "Sign 1 document");
      await alert(page, "needs a new one-time code");
      forget();
      await page.getByLabel("One-time code").fill(await code());
    }
    await sign(PIN, unticks ? "Sign 1 document" : "Sign 2 documents");
    await heading(page, "Signed by Demo User 1");
  }
});

test("at a trusted third party", async (t) => {
  const { demo, browser, upload, identify } = await setUp(t, "ttp");
  const signIn = async (page, username, pin) => {
    await page.getByLabel("Username").fill(username);
    await page.getByLabel("Signing PIN").fill(pin);
    await page.getByLabel("Signing PIN").press("Enter");
  };
  const beginEnrolment = async () => {
    const page = await openPage(browser);
    await page.goto(demo.sample_site);
    await press(page, "Only enrol");
    return page;
  };

  await t.test("a declined certificate goes back to the ASP as a failure", async () => {
    const page = await beginEnrolment();
    await identify(page);
    await press(page, "Decline");
    await press(page, "Yes, decline");
    await heading(page, "Not enrolled");
  });

  await t.test(
    "an RSA certificate is enrolled at the ASP's request, and signs with the PIN alone",
    async () => {
      const page = await beginEnrolment();
      await page.getByText("Key type").click();
      await page.getByLabel("Choose RSA only").selectOption("rsa2048");
      await identify(page);
      await page.locator("dd", { hasText: "RSA-2048" }).waitFor();
      // The answer to the first acceptance is lost, and the second try succeeds.
      await page.route("**/accept", (route) => route.fetch().then(() => route.abort()), {
        times: 1,
      });
      await choosePin(page, PIN);
      await alert(page, "cannot be reached");
      await press(page, "Accept certificate");
      await page.getByText("demo1 has a certificate").waitFor();
      await inspect(page, "enrolled");
      await upload(page);
      assert.equal(await page.getByLabel("One-time code").count(), 0);
      await signIn(page, "demo1", PIN);
      await heading(page, "Signed by Demo User 1");
      assert.equal(await page.getByRole("link", { name: "Download the signature" }).count(), 2);
    },
  );

  await t.test("a PDF comes back stamped, and pdfsig verifies it", async () => {
    const page = await openPage(browser);
    await page.setContent(LEASE);
    const lease = {
      name: "Lease.pdf",
      mimeType: "application/pdf",
      buffer: await page.pdf({ format: "A5" }),
    };
    await page.goto(demo.sample_site);
    await page
      .getByLabel("One to five files")
      .setInputFiles({ ...lease, buffer: lease.buffer.subarray(0, 900) });
    await press(page, "Sign with eSign");
    await page.getByText("Lease.pdf: the PDF is damaged").waitFor();
    await inspect(page, "damaged-pdf");

    await upload(page, [lease], {
      "Name on the stamp": "डेमो उपयोगकर्ता 1",
      Reason: "I accept this lease",
    });
    await page.locator(".badge.checked").waitFor();
    await inspect(page, "sign-pdf");
    const opening = page.context().waitForEvent("page");
    await page.getByRole("link", { name: "Read it first" }).click();
    const viewer = await opening;
    const isViewer = (frame) => frame.url().startsWith("chrome-extension:");
    await eventually("the PDF viewer", () => viewer.frames().some(isViewer));
    await signIn(page, "demo1", PIN);
    await heading(page, "Signed by Demo User 1");
    await inspect(page, "result-pdf");
    const downloading = page.waitForEvent("download");
    await page.getByRole("link", { name: "Download the signed PDF" }).click();
    await (await downloading).saveAs(join(demo.dir, (await downloading).suggestedFilename()));
    const run = (command) => execSync(command, { cwd: demo.dir, encoding: "utf8", stdio: "pipe" });
    assert.match(
      run(`${await page.locator("pre").textContent()} || true`),
      /Total document signed[^]*Signature is Valid/,
    );
    assert.match(run("pdftotext Lease-signed.pdf -"), /डेमो उपयोगकर्ता 1[^]*I accept this lease/);
    if (process.env.SCREENSHOTS)
      run(
        `pdftoppm -png -singlefile -r 110 Lease-signed.pdf '${resolve(process.env.SCREENSHOTS)}/stamped'`,
      );
  });

  await t.test(
    "failures count down alike for any name, and the fifth ends the request",
    async () => {
      const page = await openPage(browser);
      await upload(page, FILES.slice(1));
      const messages = new Set();
      for (const [failures, username] of ["demo1", "demo2", "nobody", "demo1"].entries()) {
        await signIn(page, username, "not the PIN");
        await page.getByText(`Attempts left: ${4 - failures}`).waitFor();
        messages.add(await page.getByRole("alert").filter({ hasText: "wrong" }).textContent());
      }
      assert.equal(messages.size, 1);
      await inspect(page, "wrong-pin");
      await signIn(page, "nobody", "not the PIN");
      await heading(page, "Too many attempts");
      await inspect(page, "ended");
      await press(page, "Return to Sample Site");
      await page.getByText("answered 114").waitFor();
    },
  );

  await t.test("cancelling, or unticking everything, asks first and signs nothing", async () => {
    const page = await openPage(browser);
    for (const button of ["Cancel", "Decline all documents"]) {
      await upload(page, FILES.slice(1));
      await page.getByRole("checkbox").setChecked(button === "Cancel");
      await page.locator(".badge.checked").waitFor();
      for (const answer of ["No, go back", "Yes, cancel"]) {
        await press(page, button);
        await inspect(page, "cancelling");
        assert.ok(!page.sent.at(-1).includes("signing/cancel"));
        await press(page, answer);
      }
      await page.getByText("answered 199").waitFor();
    }
  });

  await t.test("with JavaScript off, no form can post a credential", async () => {
    const page = await openPage(browser, { javaScriptEnabled: false });
    await upload(page);
    for (const next of [
      async () => {
        await page.getByRole("link", { name: "Enrol a certificate" }).click();
        await page.getByRole("heading", { name: "Confirm who you are" }).waitFor();
      },
      () => {},
    ]) {
      await page.waitForLoadState();
      assert.match(await page.content(), /needs JavaScript/);
      assert.equal(
        await page.locator("input:enabled, input[name], form:not([method=dialog])").count(),
        0,
      );
      assert.ok((await page.locator("input[type=password]").count()) > 0);
      await next();
    }
  });

  await t.test("a link that leads nowhere says so", async () => {
    const page = await openPage(browser);
    await upload(page);
    await page.goto(new URL("/remote/1.0/auth?txnref=<b>", page.url()).href);
    await page.getByText("For the application's support").click();
    await page.getByText("txnref must be the base64").waitFor();
    await inspect(page, "bad-link");
    await page.getByRole("link", { name: "हिन्दी" }).click();
    await page.getByText("ऐप्लिकेशन पर लौटें").waitFor();
    await inspect(page, "bad-link-hindi");
  });
});
