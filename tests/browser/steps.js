// What a person does on the pages, for the tests to put together.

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

export async function setUp(t, hosting) {
  const demo = await startDemo(hosting);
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
  return { demo, browser, code, upload, identify };
}

export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
export const heading = (page, name) => page.getByRole("heading", { name }).waitFor();
export const alert = (page, text) => page.getByRole("alert").filter({ hasText: text }).waitFor();

export async function choosePin(page, pin, again = pin) {
  await page.getByLabel("New signing PIN").fill(pin);
  await page.getByLabel("Repeat the PIN").fill(again);
  await press(page, "Accept certificate");
}
