// What a person does on the pages, for the tests to put together.

import { execFileSync } from "node:child_process";

import { startBrowser, startDemo } from "./harness.js";

// The first is typed decomposed and the second composed: they are one PIN.
export const [PIN, SAME_PIN] = ["cafe\u0301 \uff17391", "caf\u00e9 7391"];
export const FILES = [
  {
    name: "किराया <b>it's & co.txt",
    mimeType: "text/plain",
    buffer: Buffer.from("lease"),
  },
  { name: "Loan terms.txt", mimeType: "text/plain", buffer: Buffer.from("terms\r\n") },
];

const DSIG = "http://www.w3.org/2000/09/xmldsig#";
/** For xmlsec1 to fill in. */
export const signatureTemplate = `<Signature xmlns="${DSIG}"><SignedInfo>
<CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/>
<SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/>
<Reference URI=""><Transforms><Transform Algorithm="${DSIG}enveloped-signature"/></Transforms>
<DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue/></Reference>
</SignedInfo><SignatureValue/></Signature>`;

export async function setUp(t, hosting, sam) {
  const demo = await startDemo(hosting, sam);
  t.after(demo.stop);
  const browser = await startBrowser();
  t.after(() => browser.close());
  const code = async () =>
    (await fetch(`${demo.sample_site.replace("localhost", "127.0.0.1")}/code`)).text();
  const upload = async (page, files = FILES, fields = {}) => {
    await page.goto(demo.sample_site);
    for (const [label, text] of Object.entries(fields)) await page.getByLabel(label).fill(text);
    await page.getByLabel("One to five files").setInputFiles(files);
    await press(page, "Sign with eSign");
    await heading(page, "Review and sign");
  };
  const identify = async (page, kycPin = demo.users[0].kyc_pin) => {
    await page.getByLabel("Username").fill(" Demo1 ");
    await page.getByLabel("KYC PIN").fill(kycPin);
    await page.getByLabel("One-time code").fill(await code());
    await press(page, "Continue");
  };
  const sql = (service, text) =>
    execFileSync("sqlite3", ["-cmd", ".timeout 20000", `${service}/${service}.db`, text], {
      cwd: demo.dir,
      encoding: "utf8",
    }).trim();
  // Forgetting the spent codes spares a test half a minute for each login.
  const forget = () => sql("kyc", "DELETE FROM used_codes");
  const submit = async (page, fields) => {
    forget();
    const form = page.locator("form:visible");
    for (const [label, value] of Object.entries({ ...fields, "One-time code": await code() }))
      await form.getByLabel(label, { exact: true }).fill(value);
    await form.locator("button.primary").click();
  };
  return { demo, browser, code, upload, identify, sql, forget, submit };
}

export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
export const heading = (page, name) => page.getByRole("heading", { name }).waitFor();
export const alert = (page, text) => page.getByRole("alert").filter({ hasText: text }).waitFor();
export const news = (page, text) => page.getByRole("status").filter({ hasText: text }).waitFor();

/** Gives the page a phone's authenticator, and gives a function that sends that one a command. */
export async function addAuthenticator(page) {
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("WebAuthn.enable");
  const options = {
    protocol: "ctap2",
    transport: "internal",
    hasResidentKey: true,
    hasUserVerification: true,
    isUserVerified: true,
  };
  const device = await devtools.send("WebAuthn.addVirtualAuthenticator", { options });
  return (command, more) => devtools.send(`WebAuthn.${command}`, { ...device, ...more });
}

export async function choosePin(page, pin, again = pin) {
  await page.getByLabel("New signing PIN").fill(pin);
  await page.getByLabel("Repeat the PIN").fill(again);
  await press(page, "Accept certificate");
}
