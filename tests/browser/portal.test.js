// The portal in Chromium, and the pages in Hindi.

import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { inspect, openPage } from "./harness.js";
import { FILES, PIN, alert, choosePin, heading, news, press, setUp } from "./steps.js";

const [SECOND_PIN, THIRD_PIN] = ["guava 2846", "मुहर 9173"];

test("a subscriber manages their certificates", async (t) => {
  const { demo, browser, upload, identify, forget, submit } = await setUp(t, "ttp");
  const page = await openPage(browser);
  const download = async (button) => {
    const [saved] = await Promise.all([page.waitForEvent("download"), press(page, button)]);
    return readFileSync(await saved.path());
  };
  const signWith = async (pin) => {
    const other = await openPage(browser);
    await upload(other, FILES);
    await other.getByLabel("Username").fill("demo1");
    await other.getByLabel("Signing PIN").fill(pin);
    await other.getByLabel("Signing PIN").press("Enter");
    await heading(other, "Signed by Demo User 1");
  };
  const renew = async (pin) => {
    await page.getByRole("link", { name: "Renew" }).click();
    forget();
    await identify(page);
    await choosePin(page, pin);
    await news(page, "Your certificate is ready");
  };
  const [kycPin, fresh] = [
    { "KYC PIN": demo.users[0].kyc_pin },
    (pin) => ({ "New PIN": pin, "Repeat the PIN": pin }),
  ];

  await page.goto(demo.portal);
  await inspect(page, "portal-login");
  await submit(page, { Username: "nobody" });
  await alert(page, "not accepted");
  await submit(page, { Username: "Demo1" });
  await page.getByText("You have no certificate yet").waitFor();
  await renew(PIN);
  assert.match(new X509Certificate(await download("Download")).subject, /CN=Demo User 1/);

  await press(page, "Change PIN");
  await submit(page, { "Present signing PIN": "not the PIN", ...fresh(SECOND_PIN) });
  await alert(page, "PIN is wrong");
  await inspect(page, "portal-change-pin");
  await submit(page, { "Present signing PIN": PIN, ...fresh(SECOND_PIN) });
  await news(page, "PIN is changed");
  await signWith(SECOND_PIN);

  await press(page, "Reset PIN");
  await submit(page, { ...kycPin, ...fresh(THIRD_PIN) });
  await news(page, "PIN is reset");
  await page.getByText(FILES[0].name).waitFor();
  const receipt = JSON.parse(await download("Download receipt"));
  assert.equal(JSON.parse(receipt.entry).account, "demo1");

  await renew(PIN);
  await press(page, "Sign with this one");
  await page.locator(".news:empty").waitFor({ state: "attached" });
  await signWith(THIRD_PIN);
  await page.getByRole("button", { name: "Revoke" }).first().click();
  await inspect(page, "portal-revoke");
  await submit(page, kycPin);
  await news(page, "key is destroyed");
  await page.getByText("Revoked", { exact: true }).waitFor();
  await inspect(page, "portal");
  await signWith(PIN);

  await press(page, "Change KYC PIN");
  await submit(page, { ...kycPin, ...fresh(SECOND_PIN) });
  await news(page, "KYC PIN is changed");

  await page.getByRole("link", { name: "हिन्दी" }).click();
  await heading(page, "हस्ताक्षरों का इतिहास");
  await inspect(page, "portal-hindi");
  await press(page, "लॉग आउट करें");
  await page.reload();
  await heading(page, "लॉग इन करें");

  const sent = page.sent.join("\n");
  assert.match(sent, /portal\/manage \{/);
  for (const secret of [PIN, SECOND_PIN, THIRD_PIN, demo.users[0].kyc_pin])
    assert.ok(!sent.includes(secret));
});

test("a browser that prefers Hindi enrols and signs in Hindi, errors too", async (t) => {
  const { demo, browser, code } = await setUp(t, "ca");
  const page = await openPage(browser, { locale: "hi-IN" });
  const fill = async (fields) => {
    for (const [label, value] of Object.entries(fields))
      await page.getByLabel(label, { exact: true }).fill(value);
  };
  await page.goto(demo.sample_site);
  await page.getByLabel("One to five files").setInputFiles(FILES);
  await press(page, "Sign with eSign");
  await heading(page, "जाँचें और हस्ताक्षर करें");
  await inspect(page, "sign-hindi");
  await page.getByRole("link", { name: "English" }).click();
  await page.getByRole("button", { name: "Sign 2 documents" }).waitFor();
  await page.getByRole("link", { name: "हिन्दी" }).click();
  await page.getByRole("link", { name: "प्रमाणपत्र बनवाएँ" }).click();

  const identify = async (pin) => {
    await fill({ यूज़रनेम: "demo1", "केवाईसी पिन": pin, "एक बार का कोड (OTP)": await code() });
    await press(page, "आगे बढ़ें");
  };
  await identify("not the PIN");
  await alert(page, "स्वीकार नहीं हुआ");
  await page.getByLabel("वैधता की अवधि").selectOption("1 वर्ष");
  await inspect(page, "enrol-hindi");
  await identify(demo.users[0].kyc_pin);
  await fill({ "नया हस्ताक्षर पिन": THIRD_PIN, "पिन दोबारा डालें": THIRD_PIN });
  assert.match(await page.locator("#validity").textContent(), /^\d+ \p{sc=Deva}+ \d+ से /u);
  await inspect(page, "accept-hindi");
  await press(page, "प्रमाणपत्र स्वीकार करें");
  await page.getByText("आपका प्रमाणपत्र तैयार है").waitFor();
  await fill({ "हस्ताक्षर पिन": THIRD_PIN });
  await press(page, "2 दस्तावेज़ों पर हस्ताक्षर करें");
  await heading(page, "Signed by Demo User 1");

  await page.goto(new URL("/remote/1.0/auth?txnref=x", demo.portal).href);
  await page.getByText("अनुरोध में कुछ गड़बड़ है").waitFor();
});
