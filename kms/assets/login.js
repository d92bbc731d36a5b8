// Logging in to the KYC service: the PIN, and a code or a passkey.

import {
  Problem,
  asProblem,
  call,
  find,
  perform,
  readCode,
  readUsername,
  sealFor,
  showError,
} from "./page.js";
import { APPROVAL_TIMEOUT_MS, PASSKEY_TIMEOUT_MS, usePasskey } from "./passkey.js";
import { fromHex, kycLogin, newKycPin, passkeyChallenge } from "./protocol.js";
import { t } from "./words.js";

/** @typedef {import("./page.js").Challenge} Challenge */
/** @typedef {import("./envelope.js").Bytes} Bytes */
/** @typedef {{ factors: string[], kinds: string[], checks_pan: boolean, passkey_domain: string | null, is_upstream: boolean, resumes_logins: boolean }} Offer */
/** @typedef {{ pin: string | null, code: string | { revocationCode: string } | null }} Factors With no code, a passkey is asked for. */
/** @typedef {{ username: string, purpose: string, secret: Bytes, intent?: Bytes }} Occasion */

const OFFER_PAUSE_MS = 5000;

/** @type {Promise<Offer> | null} */
let offer = null;
let isPasskeyPressed = false;
let hasSentCode = false;

export function getOffer() {
  offer ??= call("account/offer", {});
  offer.catch(() => (offer = null));
  return offer;
}

/**
 * For a form that is incomplete without the offer. It shows why there is none, and keeps asking.
 * @param {HTMLFormElement} form
 */
export async function awaitOffer(form) {
  let message = "";
  for (;;) {
    try {
      const answer = await getOffer();
      if (message && find(".error", HTMLElement, form).textContent === t(message))
        showError(form, "");
      return answer;
    } catch (failure) {
      if (!message) showError(form, (message = asProblem(failure).message));
      await new Promise((resolve) => setTimeout(resolve, OFFER_PAUSE_MS));
    }
  }
}

export function codeWasSent() {
  return hasSentCode;
}

/**
 * Shows the other ways that the service has to give a second factor. Without them, a code can
 * still be typed.
 * @param {HTMLFormElement} form
 * @param {() => string} purpose
 * @param {() => string} username
 */
export async function offerWays(form, purpose, username = readUsername) {
  const code = find("[autocomplete=one-time-code]", HTMLInputElement, form);
  const { factors, is_upstream } = await awaitOffer(form);
  if (is_upstream && !form.querySelector("[id$=kyc-pin]")) {
    const id = `${form.id}-kyc-pin`;
    const label = Object.assign(document.createElement("label"), {
      htmlFor: id,
      textContent: t("KYC PIN"),
    });
    const pin = Object.assign(document.createElement("input"), {
      id,
      type: "password",
      required: true,
      autocomplete: "off",
    });
    code.labels?.[0].before(label, pin);
  }
  const isSmsOnly = form.hasAttribute("data-sms-only") && factors.includes("sms");
  if (isSmsOnly) {
    find(`#${code.id}-hint`, HTMLElement).textContent = t(
      "Six digits, sent by SMS to the account's mobile number.",
    );
  }
  for (const button of find(".ways", HTMLElement, form).querySelectorAll("button")) {
    const way = button.value;
    button.hidden =
      !factors.includes(way) ||
      (isSmsOnly && way !== "sms") ||
      (way === "passkey" && !("PublicKeyCredential" in window));
    button.addEventListener("click", () => {
      if (way !== "passkey")
        return perform(form, () => sendCode(form, way, username(), purpose())).then(
          () => form.querySelector("[aria-invalid]") ?? code.focus(),
        );
      [isPasskeyPressed, code.required] = [true, false];
      form.requestSubmit();
      [isPasskeyPressed, code.required] = [false, true];
    });
  }
  form.addEventListener("reset", () => (find(".sent", HTMLElement, form).textContent = ""));
}

/**
 * Call it before the form's action first waits for anything.
 * @param {HTMLFormElement} form
 * @returns {Factors}
 */
export function readFactors(form) {
  const { id } = find("[autocomplete=one-time-code]", HTMLInputElement, form);
  return { pin: pinField(form)?.value ?? null, code: isPasskeyPressed ? null : readCode(`#${id}`) };
}

/**
 * @param {Challenge} challenge
 * @param {Occasion} occasion
 * @param {Factors} factors
 */
export async function sealLogin(challenge, occasion, { pin, code }) {
  const { is_upstream: isUpstream, passkey_domain } = await getOffer();
  const login = { ...occasion, pin, nonce: fromHex(challenge.nonce) };
  const timeout = occasion.purpose === "sign" ? APPROVAL_TIMEOUT_MS : PASSKEY_TIMEOUT_MS;
  const rpId = passkey_domain ?? "";
  const second =
    code ?? (await usePasskey({ challenge: await passkeyChallenge(login), rpId, timeout }));
  if (second === null) throw new Problem("No passkey was used. Try again, or use a one-time code.");
  return sealFor(challenge, await kycLogin({ ...login, code: second, isUpstream }));
}

/**
 * @param {Occasion} occasion
 * @param {Factors} factors
 * @param {string} [nextPin] The KYC PIN to set.
 */
export async function logIn(occasion, factors, nextPin) {
  const { username, secret } = occasion;
  const { ceremony, kyc } = await beginLogin(username);
  /** @type {{ session: string, grant: object }} */
  const reply = await call("portal/authenticate", {
    ceremony,
    username,
    login: await sealLogin(kyc, occasion, factors),
    new_pin: nextPin ? await sealFor(kyc, newKycPin({ secret, pin: nextPin })) : null,
  });
  return { ceremony, ...reply };
}

/**
 * @param {string} username
 * @returns {Promise<{ ceremony: string, kyc: Challenge }>}
 */
export function beginLogin(username) {
  return call("portal/begin", { username });
}

/**
 * @param {HTMLFormElement} form
 * @param {string} by
 * @param {string} username
 * @param {string} purpose
 */
async function sendCode(form, by, username, purpose) {
  const [{ ceremony, kyc }, field] = [await beginLogin(username), pinField(form)];
  let login = null;
  if ((await getOffer()).is_upstream) {
    if (!field?.value) throw new Problem("Type your KYC PIN first.", { field });
    const occasion = { username, purpose, secret: new Uint8Array(32) };
    login = await sealLogin(kyc, occasion, { pin: field.value, code: "" });
  }
  await call("account/send-code", {
    ceremony,
    txnref: form.dataset.txnref,
    request: { username, purpose, by, login },
  });
  hasSentCode = true;
  find(".sent", HTMLElement, form).textContent = t(
    "If your account can be reached that way, a code is on its way. You can ask again in a minute.",
  );
}

/** @param {HTMLFormElement} form */
function pinField(form) {
  const field = form.querySelector("input[id$=kyc-pin]");
  return field instanceof HTMLInputElement && !field.closest("fieldset[hidden]") ? field : null;
}
