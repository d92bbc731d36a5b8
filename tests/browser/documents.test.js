// The signing page checks each document against its hash, and shows the very bytes.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";

import { inspect, openPage } from "./harness.js";
import { alert, heading, press, setUp, signatureTemplate } from "./steps.js";

const LEASE = "A fictitious lease, for Rs 25,000.";
const PAGE = "<!doctype html><script>opener.document.title = document.title = 'ran'</script>";

/** Serves `/open` to any page, `/closed` to none, and `/away` by a redirect to another origin. */
async function serve(t, files) {
  const asked = [];
  const server = createServer((request, response) => {
    asked.push({ url: `${request.headers.host}${request.url}`, ...request.headers });
    const [, way, name] = request.url.split("/");
    if (way !== "closed") response.setHeader("access-control-allow-origin", "*");
    if (way === "away")
      response.writeHead(302, { location: `http://localhost:${port}/open/${name}` });
    else response.setHeader("content-type", "text/html");
    if (way !== "stuck") response.end(files[name]);
  }).listen(0, "127.0.0.1");
  t.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  const { port } = server.address();
  return { site: `http://127.0.0.1:${port}`, asked };
}

test("a signer sees what is signed", async (t) => {
  const { demo, browser, code, forget } = await setUp(t, "ca");
  const files = {
    lease: LEASE,
    other: "Another lease",
    page: PAGE,
    program: Buffer.of(0x7f, 0, 0xff),
  };
  const { site, asked } = await serve(t, files);
  const pages = new URL(demo.portal).origin;
  const run = (input, ...words) =>
    execFileSync(words[0], words.slice(1), { cwd: demo.dir, input, stdio: "pipe" }).toString();

  /** Each document is its URL, and what its hash is of. */
  const open = async (documents, { lang = "en", prepare } = {}) => {
    const txn = randomUUID();
    const hashes = documents.map(([url, content], at) => {
      const hash = createHash("sha256").update(content).digest("hex");
      return `<InputHash id="${at + 1}" hashAlgorithm="SHA256" docInfo="Lease ${at + 1}" docUrl="${url}" responseSigType="pkcs7">${hash}</InputHash>`;
    });
    const xml = `<Esign ver="3.3" ts="${new Date().toISOString()}" txn="${txn}" maxWaitPeriod="60" aspId="demo-asp"
      signingAlgorithm="ECDSA" responseUrl="${site}/open/back"><Docs>${hashes.join("")}</Docs>${signatureTemplate}</Esign>`;
    const body = run(xml, "xmlsec1", "--sign", "--privkey-pem", "asp/key.pem", "-");
    const answer = run(
      body,
      "curl",
      "-sS",
      "--noproxy",
      "*",
      "--cacert",
      "tls-ca.pem",
      "-H",
      "content-type: application/xml",
      "--data-binary",
      "@-",
      `${demo.url}/esign/3.3/sign`,
    );
    const txnref = btoa(`${txn}|${answer.match(/resCode="(\w+)"/)[1]}`);
    const page = await openPage(browser, { viewport: { width: 360, height: 640 } });
    await prepare?.(page);
    await page.goto(`${pages}/esign/3.3/auth?${new URLSearchParams({ txnref, lang })}`);
    return page;
  };
  const states = async (page, expected) => {
    await page.waitForFunction(() => !document.querySelector(".badge.checking, .badge[hidden]"));
    assert.deepEqual(await page.locator(".badge").allTextContents(), expected);
  };
  const pick = async (page, at, content) => {
    const choosing = page.waitForEvent("filechooser");
    await page.getByRole("button", { name: `Choose my copy : Lease ${at}` }).click();
    await (
      await choosing
    ).setFiles({ name: "copy", mimeType: "text/plain", buffer: Buffer.from(content) });
  };
  const sign = async (page, button) => {
    forget();
    await page.getByLabel("Username").fill("demo1");
    await page.getByLabel("KYC PIN").fill(demo.users[0].kyc_pin);
    await page.getByLabel("One-time code").fill(await code());
    await press(page, button);
  };

  await t.test("with one document, the action is in view and the hash is not", async () => {
    for (const [lang, state] of [
      ["en", "Checked"],
      ["hi", "जाँचा गया"],
    ]) {
      const page = await open([[`${site}/open/lease`, LEASE]], { lang });
      await states(page, [state]);
      for (const selector of ["#submit", "#cancel", ".view"]) {
        const { y, height } = await page.locator(selector).boundingBox();
        assert.ok(y >= 0 && y + height <= 640, selector);
      }
      assert.ok(await page.locator("li code").isHidden());
      if (process.env.SCREENSHOTS)
        await page.screenshot({ path: `${process.env.SCREENSHOTS}/first-screen-${lang}.png` });
      await inspect(page, `one-document-${lang}`);
    }
  });

  await t.test(
    "each is checked, not checked or different, and no byte goes to the KMS",
    async () => {
      asked.length = 0;
      const foreign = site.replace("127.0.0.1", "localhost");
      const urls = [
        `${site}/open/lease`,
        `${site}/closed/lease`,
        `${site}/open/other`,
        `${foreign}/open/lease`,
        `${site}/away/lease`,
      ];
      const page = await open(urls.map((url) => [url, LEASE]));
      await states(page, ["Checked", "Not checked", "Different", "Not checked", "Not checked"]);
      assert.deepEqual(
        asked.filter(
          ({ url, cookie, referer }) => url.startsWith("localhost") || cookie || referer,
        ),
        [],
      );
      assert.equal(await page.locator("#submit").textContent(), "Sign 4 documents");
      // That is the policy refusing the redirect.
      assert.ok(page.faults.splice(0).length > 0);
      await inspect(page, "documents");

      await pick(page, 2, "Another lease");
      await page.getByText("That file is not what you are asked to sign").waitFor();
      await pick(page, 3, LEASE);
      await page.locator(".badge.checked").nth(1).waitFor();
      await states(page, ["Checked", "Different", "Checked", "Not checked", "Not checked"]);
      await sign(page, "Sign 4 documents");
      await heading(page, "Signed");
      const sent = page.sent.filter((request) => request.startsWith(pages)).join("\n");
      assert.match(sent, /"documents":\[1,3,4,5\],"checked":\[1,3\]/);
      assert.ok(!sent.includes("fictitious") && !sent.includes(btoa(LEASE).slice(0, 12)));
    },
  );

  await t.test("a file opens as text, or is saved, and never runs as a page of ours", async () => {
    const page = await open([
      [`${site}/open/page`, PAGE],
      [`${site}/open/program`, files.program],
    ]);
    await states(page, ["Checked", "Checked"]);
    files.page = "What the server has now";
    const opening = page.context().waitForEvent("page");
    await page.locator(".view").first().click();
    const viewer = await opening;
    assert.equal(await viewer.locator("pre").textContent(), PAGE);
    assert.deepEqual(await viewer.evaluate(() => [document.contentType, document.title]), [
      "text/plain",
      "",
    ]);
    await Promise.all([page.waitForEvent("download"), page.locator(".view").last().click()]);
  });

  await t.test("a server that never answers leaves the document not checked", async () => {
    const prepare = (page) => page.clock.install();
    const page = await open([[`${site}/stuck/lease`, LEASE]], { prepare });
    await page.getByText("Checking…").waitFor();
    await page.clock.fastForward("00:31");
    await page.getByText("Not checked").waitFor();
  });

  await t.test("an ASP that requires the check gets no signature without it", async () => {
    demo.muhar("asp", "update", "demo-asp", "--require-check");
    const page = await open([[`${site}/closed/lease`, LEASE]]);
    await states(page, ["Not checked"]);
    await sign(page, "Sign 1 document");
    await alert(page, "needs each document checked");
    await inspect(page, "check-required");
    await pick(page, 1, LEASE);
    await page.locator(".badge.checked").waitFor();
    await press(page, "Sign 1 document");
    await heading(page, "Signed");
  });
});
