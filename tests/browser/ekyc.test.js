// Opening an account, its second factors, and one-time signatures, in Chromium.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHash, createHmac, randomUUID } from "node:crypto";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";

import { eventually, inspect, openPage, startDemo } from "./harness.js";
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

const KYC_PIN = "820471-guava";
const MOBILE = "0000099999";
const PAPER = { name: "paper.pdf", mimeType: "application/pdf", buffer: Buffer.from("%PDF-1.7") };

const fill = async (page, fields) => {
  for (const [label, text] of Object.entries(fields))
    await page.getByLabel(label, { exact: true }).locator("visible=true").fill(text);
};
const pagesOf = (demo) => new URL(demo.portal).origin;

/** The code that the action has sent. News of an earlier step may arrive at any time. */
async function codeAfter(demo, to, action) {
  const url = `${demo.inbox.replace("localhost", "127.0.0.1")}.json`;
  const isCode = (message) => message.to === to && /^\d{6} /.test(message.text);
  const read = async () => (await (await fetch(url)).json()).filter(isCode);
  const before = (await read()).length;
  await action();
  return eventually("a code", async () => {
    const all = await read();
    return all.length > before && all[0].text.slice(0, 6);
  });
}

async function typeSmsCode(demo, page, mobile) {
  const code = await codeAfter(demo, mobile, () => press(page, "Send by SMS"));
  await page.getByText("a code is on its way").waitFor();
  await fill(page, { "One-time code": code });
}

async function logIn(demo, page, username, pin, mobile) {
  await page.goto(`${pagesOf(demo)}/account`);
  await fill(page, { Username: username, "KYC PIN": pin });
  await typeSmsCode(demo, page, mobile);
  await press(page, "Log in");
  await heading(page, "Second factors");
}

async function beginApplication(demo, page, kind, mobile) {
  await page.getByRole("radio", { name: kind }).check();
  await fill(page, { "Mobile number": mobile });
  await fill(page, {
    "Code in the SMS": await codeAfter(demo, mobile, () => press(page, "Send me a code")),
  });
}

/** A real WebM, padded so that it goes up in several parts. */
async function record(page) {
  const bytes = await page.evaluate(async () => {
    const canvas = Object.assign(document.createElement("canvas"), { width: 128, height: 128 });
    const [context, parts] = [canvas.getContext("2d"), []];
    const recorder = new globalThis.MediaRecorder(canvas.captureStream(), {
      mimeType: "video/webm",
    });
    recorder.ondataavailable = ({ data }) => parts.push(data);
    recorder.start(100);
    for (let frame = 0; parts.length < 3; frame++) {
      context.fillStyle = `hsl(${frame * 10} 40% 60%)`;
      context.fillRect(0, 0, 128, 128);
      await new Promise((resolve) => setTimeout(resolve, 40));
    }
    await new Promise((resolve) => ((recorder.onstop = resolve), recorder.stop()));
    return [...new Uint8Array(await new Blob(parts).arrayBuffer())];
  });
  return {
    name: "me.webm",
    mimeType: "video/webm",
    buffer: Buffer.concat([Buffer.from(bytes), Buffer.alloc(1_200_000)]),
  };
}

async function openConsole(demo, browser) {
  const page = await openPage(browser);
  await page.goto(`${demo.sample_site}/ekyc`);
  const [name, password, code] = await page.locator(".facts code").allTextContents();
  await page.goto(demo.console.url);
  await inspect(page, "console-login");
  await fill(page, {
    "Officer's name": name,
    Password: password,
    "Code from your authenticator app": code,
  });
  await press(page, "Log in");
  await heading(page, "Applications");
  return page;
}

async function approve(office, name, picture) {
  await office.reload();
  if (picture) await inspect(office, "console-queue");
  await office.locator("#waiting").getByRole("link", { name }).click();
  await office.waitForFunction(
    () =>
      document.querySelector("video").videoWidth > 0 &&
      document.querySelector("img").naturalWidth > 0,
  );
  if (picture) await inspect(office, picture);
  for (const box of await office.getByRole("checkbox").all()) await box.check();
  await press(office, "Approve");
  await heading(office, "Waiting: 0");
}

test("a new person opens an account from an Aadhaar file, adds a passkey, enrols and signs", async (t) => {
  const { demo, browser, upload } = await setUp(t, "ca");
  const page = await openPage(browser);
  const authenticator = await addAuthenticator(page);

  await page.goto(`${demo.sample_site}/ekyc`);
  await inspect(page, "sample-ekyc");
  const [specimen] = await Promise.all([page.waitForEvent("download"), press(page, "Download")]);
  await page.goto(`${pagesOf(demo)}/account`);
  await page.getByRole("button", { name: "Use my passkey" }).waitFor();
  await inspect(page, "account-login");
  await page.getByRole("link", { name: "Open an account" }).click();
  await page.getByLabel("Email (optional)").waitFor();
  await inspect(page, "apply-1");
  await beginApplication(demo, page, /^Aadhaar/, MOBILE);
  await inspect(page, "apply-2");
  await press(page, "Continue");
  await page.getByLabel("Aadhaar offline e-KYC file").setInputFiles(await specimen.path());
  await fill(page, {
    "Share code": "4321",
    "Choose a username": "Newcomer",
    "Choose a KYC PIN": KYC_PIN,
    "Repeat the PIN": KYC_PIN,
  });
  await press(page, "Continue");
  await alert(page, "The share code is wrong");
  await inspect(page, "apply-3");
  await fill(page, { "Share code": "1234" });
  await press(page, "Continue");
  await page.getByText("Demo Applicant").waitFor();
  await page.getByRole("checkbox").check();
  await page.getByLabel("Video", { exact: true }).setInputFiles(PAPER);
  await press(page, "Send application");
  await alert(page, "A video is an MP4");
  await page.getByLabel("Video", { exact: true }).setInputFiles(await record(page));
  await inspect(page, "apply-4");
  // The answers to one part of the video and to the submission are lost.
  const lost = [2, 8];
  let errands = 0;
  await page.route("**/account/errand", async (route) => {
    const response = await route.fetch();
    return lost.includes(++errands) ? route.abort() : route.fulfill({ response });
  });
  await press(page, "Send application");
  await alert(page, "cannot be reached");
  await press(page, "Send application");
  await heading(page, "Your application is with an officer");
  await inspect(page, "apply-done");

  await approve(await openConsole(demo, browser), "Demo Applicant", "console-application");
  await logIn(demo, page, "newcomer", KYC_PIN, MOBILE);
  await press(page, "Add a passkey");
  await news(page, "It is added.");
  await inspect(page, "account");

  await upload(page, FILES.slice(1));
  await page.getByRole("link", { name: "Enrol a certificate" }).click();
  await heading(page, "Confirm who you are");
  await fill(page, { Username: "newcomer", "KYC PIN": KYC_PIN });
  await authenticator("setUserVerified", { isUserVerified: false });
  await press(page, "Use my passkey");
  await alert(page, "No passkey was used");
  await authenticator("setUserVerified", { isUserVerified: true });
  await press(page, "Use my passkey");
  await choosePin(page, PIN);
  await heading(page, "Review and sign");
  await fill(page, { "Signing PIN": PIN });
  await press(page, "Sign 1 document");
  await page.waitForURL(/\/orders\//);
  await upload(page, FILES.slice(1));
  await fill(page, { Username: "newcomer", "Signing PIN": PIN });
  await press(page, "Use my passkey");
  await page.waitForURL(/\/orders\//);
  await page.getByText("Demo Applicant").first().waitFor();

  const sent = page.sent.filter((request) => request.includes("/signer/1/")).join("\n");
  assert.ok(sent.includes("account/errand"));
  for (const secret of [KYC_PIN, MOBILE, "OfflinePaperlessKyc"])
    assert.ok(!sent.includes(secret), secret);

  await logIn(demo, page, "newcomer", KYC_PIN, MOBILE);
  await page.getByRole("button", { name: /^Remove.*Passkey/ }).click();
  await news(page, "It is removed.");
  await page.goto(demo.portal);
  await fill(page, { Username: "newcomer" });
  await press(page, "Use my passkey");
  await alert(page, "not accepted");
  await page.goto(demo.inbox);
  await inspect(page, "sample-inbox");
});

test("an imported holder sets a PIN, scans a QR code, and becomes a signatory", async (t) => {
  const { demo, browser } = await setUp(t, "ttp");
  writeFileSync(
    join(demo.dir, "people.csv"),
    `username,name,mobile,address,state,postal_code,kyc_type\nimported,Sample Holder,${MOBILE},1 Example Street,Delhi,110001,in person`,
  );
  demo.muhar("kyc", "import", "people.csv");
  const page = await openPage(browser);
  await page.goto(`${pagesOf(demo)}/account`);
  await press(page, "I have no PIN yet");
  await fill(page, { Username: "imported", "New PIN": KYC_PIN, "Repeat the PIN": KYC_PIN });
  await typeSmsCode(demo, page, MOBILE);
  await inspect(page, "account-first-pin");
  await press(page, "Set your KYC PIN");
  await news(page, "Your KYC PIN is set.");

  await logIn(demo, page, "imported", KYC_PIN, MOBILE);
  const replies = [];
  page.on(
    "response",
    (response) =>
      response.url().endsWith("errand") && replies.push(response.text().catch(() => "")),
  );
  await press(page, "Add an app");
  await page.getByRole("img", { name: "QR code" }).screenshot({ path: join(demo.dir, "qr.png") });
  await inspect(page, "account-totp");
  const uri = new URL(
    execFileSync("zbarimg", ["--raw", "--quiet", "--nodbus", join(demo.dir, "qr.png")], {
      encoding: "utf8",
    }),
  );
  const secret = uri.searchParams.get("secret");
  assert.equal(secret, (await page.locator("#secret").textContent()).replaceAll(" ", ""));
  const seen = (await Promise.all(replies)).map((reply) => atob(JSON.parse(reply).reply));
  assert.ok(seen.length > 0 && !seen.join().includes(secret));
  await fill(page, { "Type its code, to confirm": totp(secret) });
  await press(page, "Continue");
  await news(page, "It is added.");
  await press(page, "Add an address");
  await fill(page, { Email: "holder@demo.example" });
  await fill(page, {
    "Type its code, to confirm": await codeAfter(demo, "holder@demo.example", () =>
      press(page, "Continue"),
    ),
  });
  await press(page, "Continue");
  await page.getByText("holder@demo.example").waitFor();

  await press(page, "Change your details");
  await page.waitForURL(/open/);
  await page.reload();
  await beginApplication(demo, page, /^Authorised/, MOBILE);
  await press(page, "Continue");
  await fill(page, {
    "Full name": "Sample Director",
    "Date of birth": "1990-12-31",
    "Home address": "1 Example Street",
    "State or province": "Delhi",
    "Postal code": "110001",
    "Last four digits of Aadhaar": "0003",
    "Organisation's legal name": "Example Works Ltd",
    "Organisation's address": "2 Example Street",
  });
  await page.getByLabel("Gender").selectOption("F");
  await inspect(page, "apply-3-organisation");
  await press(page, "Continue");
  await heading(page, "Check and send");
  await page.getByLabel("Photograph").setInputFiles(join(demo.dir, "qr.png"));
  await page.getByLabel("Video", { exact: true }).setInputFiles(await record(page));
  for (const label of [
    "Identity documents",
    "Proof of address",
    "Proof that the organisation",
    "Your authorisation",
  ])
    await page.getByLabel(label).locator("visible=true").setInputFiles([PAPER, PAPER]);
  await page.getByRole("checkbox").check();
  await inspect(page, "apply-4-organisation");
  await press(page, "Send application");
  await heading(page, "Your application is with an officer");
  await approve(await openConsole(demo, browser), "Sample Director", "console-change");
  await logIn(demo, page, "imported", KYC_PIN, MOBILE);
  await page.getByText(/^ORG-/).waitFor();
  await inspect(page, "account-signatory");
  await page.goto(`${pagesOf(demo)}/account/open?lang=hi`);
  await page.locator("#email").waitFor();
  await inspect(page, "apply-1-hindi");
});

test("an eSign 2.1 form post comes back with a one-time signature", async (t) => {
  const { demo, browser } = await setUp(t, "ttp");
  let request;
  const site = createServer(async (incoming, response) => {
    const answer = new URLSearchParams(Buffer.concat(await incoming.toArray()).toString()).get(
      "msg",
    );
    if (answer) site.emit("answer", answer);
    response.setHeader("content-type", "text/html");
    response.end(
      `<form method=post enctype=multipart/form-data action="${pagesOf(demo)}/esign/2.1/signdoc"><textarea name=msg>${request.replace(/[&<]/g, (mark) => `&#${mark.charCodeAt(0)};`)}</textarea><button>Go</button></form>`,
    );
  }).listen(0, "127.0.0.1");
  t.after(() => site.close());
  await once(site, "listening");
  const [origin, dsig] = [
    `http://127.0.0.1:${site.address().port}`,
    "http://www.w3.org/2000/09/xmldsig#",
  ];
  const run = (line, input) =>
    execFileSync(line.split(" ")[0], line.split(" ").slice(1), {
      cwd: demo.dir,
      input,
      stdio: "pipe",
    });
  request = run(
    "xmlsec1 --sign --privkey-pem asp/key.pem -",
    `<Esign ver="2.1" sc="Y" ts="${new Date().toISOString()}" txn="${randomUUID()}" aspId="demo-asp" AuthMode="1" responseSigType="pkcs7" responseUrl="${origin}/"><Docs><InputHash id="1" hashAlgorithm="SHA256" docInfo="Loan terms">${createHash("sha256").update("terms").digest("hex")}</InputHash></Docs><Signature xmlns="${dsig}"><SignedInfo><CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/><SignatureMethod Algorithm="${dsig}rsa-sha1"/><Reference URI=""><Transforms><Transform Algorithm="${dsig}enveloped-signature"/></Transforms><DigestMethod Algorithm="${dsig}sha1"/><DigestValue/></Reference></SignedInfo><SignatureValue/></Signature></Esign>`,
  ).toString();

  const page = await openPage(browser);
  await page.goto(origin);
  await press(page, "Go");
  await fill(page, { Username: "demo1", "KYC PIN": demo.users[0].kyc_pin });
  await typeSmsCode(demo, page, "0000000001");
  await inspect(page, "sign-once");
  const [[answer]] = await Promise.all([once(site, "answer"), press(page, "Sign 1 document")]);
  run("xmlsec1 --verify --trusted-pem kms/esp.pem -", answer);
  writeFileSync(
    join(demo.dir, "cms.der"),
    Buffer.from(answer.match(/<DocSignature[^>]*>([^<]+)/)[1], "base64"),
  );
  writeFileSync(join(demo.dir, "terms"), "terms");
  run(
    "openssl cms -verify -binary -inform DER -in cms.der -content terms -CAfile ca-chain.pem -signer signer.pem",
  );
  assert.match(
    run("openssl x509 -noout -subject", readFileSync(join(demo.dir, "signer.pem"))).toString(),
    /Demo User 1/,
  );
});

test("in front of another provider, the portal asks for the KYC PIN too", async (t) => {
  const [{ demo, browser }, provider] = [await setUp(t, "ca"), await startDemo("ca")];
  t.after(provider.stop);
  writeFileSync(
    join(provider.dir, "test-esp/cert.pem"),
    readFileSync(join(demo.dir, "kyc/identity.pem")),
  );
  const upstream = `[upstream]\nurl = "${provider.ekyc_access}"\nkey = "${provider.dir}/kyc/identity.pem"\nesp_id = "demo"\n[token]`;
  writeFileSync(
    join(demo.dir, "kyc.toml"),
    readFileSync(join(demo.dir, "kyc.toml"), "utf8").replace(/\[sms\].*\[token\]/s, upstream),
  );
  await Promise.all([demo, provider].map((each) => each.restart("kyc")));

  const page = await openPage(browser);
  await page.goto(demo.portal);
  await fill(page, { Username: "demo2" });
  await press(page, "Send by SMS");
  await alert(page, "Type your KYC PIN first");
  await fill(page, { "KYC PIN": provider.users[1].kyc_pin });
  await typeSmsCode(provider, page, "0000000002");
  await inspect(page, "portal-upstream");
  await press(page, "Log in");
  await heading(page, "Certificates");
});

/** RFC 6238, as an authenticator app has it. */
function totp(base32) {
  const bits = [...base32].map((digit) =>
    "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567".indexOf(digit).toString(2).padStart(5, "0"),
  );
  const key = Buffer.from(
    bits
      .join("")
      .match(/.{8}/g)
      .map((byte) => parseInt(byte, 2)),
  );
  const step = Buffer.alloc(8);
  step.writeBigUInt64BE(BigInt(Math.floor(Date.now() / 30_000)));
  const mac = createHmac("sha1", key).update(step).digest();
  return String((mac.readUInt32BE(mac[19] & 15) & 0x7fffffff) % 1e6).padStart(6, "0");
}
