// Chromium carries an eSign 2.1 request from an ASP's own page, and the answer back to it.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";

import { inspect, openPage } from "./harness.js";
import { heading, press, setUp, signatureTemplate } from "./steps.js";

const TXN = `विभाग/2026/<b>{}&"${"0".repeat(120)}`;

const escaped = (value) => value.replace(/[&<"]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const request = (back) => `<Esign ver="2.1" sc="Y" ts="${new Date().toISOString()}"
txn="${escaped(TXN)}" ekycId="" aspId="demo-asp" AuthMode="1" responseSigType="pkcs7"
responseUrl="${back}"><Docs>
<InputHash id="1" hashAlgorithm="SHA256" docInfo="A lease">${"ab".repeat(32)}</InputHash></Docs>
${signatureTemplate}</Esign>`;

test("a form with esignData and an awkward txn is signed, and comes back intact", async (t) => {
  const { demo, browser, code } = await setUp(t, "ttp");
  const xmlsec = (input, ...words) =>
    execFileSync("xmlsec1", [...words, "-"], { cwd: demo.dir, input, stdio: "pipe" }).toString();
  let received;
  const site = createServer(async (incoming, response) => {
    if (incoming.method === "POST") received = new URLSearchParams(await text(incoming));
    response.setHeader("content-type", "text/html; charset=utf-8");
    response.end("<h1>The ASP</h1>");
  }).listen(0, "127.0.0.1");
  t.after(() => site.close());
  await once(site, "listening");

  const back = `http://127.0.0.1:${site.address().port}/back`;
  const signed = xmlsec(request(back), "--sign", "--privkey-pem", "asp/key.pem");
  const page = await openPage(browser, { ignoreHTTPSErrors: true });
  await page.setContent(`<form method="post" enctype="multipart/form-data"
    action="${demo.url}/esign/2.1/signdoc/"><textarea name="esignData">
      ${escaped(signed)}</textarea><button>Go</button></form>`);
  await press(page, "Go");
  await heading(page, "Review and sign");
  assert.equal(await page.locator(".assurance bdi").textContent(), TXN);
  await inspect(page, "long-txn");
  await page.getByLabel("Username").fill("demo1");
  await page.getByLabel("KYC PIN").fill(demo.users[0].kyc_pin);
  await page.getByLabel("One-time code").fill(await code());
  await press(page, "Sign 1 document");
  await heading(page, "The ASP");

  assert.deepEqual([...received.keys()], ["esignData", "msg"]);
  assert.match(received.get("esignData"), / status="1" .* txn="विभाग\/2026\//);
  xmlsec(received.get("esignData"), "--verify", "--trusted-pem", "kms/esp.pem");
});
