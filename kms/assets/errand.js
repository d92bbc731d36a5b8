// Requests to the KYC service that are sealed both ways, and the KYC data that they bring back.

import { fromBase64 } from "./envelope.js";
import { beginLogin } from "./login.js";
import { Problem, call, newSecret, sealFor } from "./page.js";
import { errand, fromHex } from "./protocol.js";
import { t } from "./words.js";

/** @typedef {import("./envelope.js").Bytes} Bytes */
/** @typedef {{ username: string, secret: Bytes }} Sender */
/** @typedef {Record<string, string> & { organisation?: Record<string, string> }} KycData */

const IV_BYTES = 12;

/**
 * A problem that names a field points at the input with that id. One whose kind is `session` means
 * that the person must start again.
 * @template Reply
 * @param {Sender} sender
 * @param {object} task
 * @param {{ file?: Bytes, sendsCode?: boolean }} options
 * @returns {Promise<Reply>}
 */
export async function runErrand({ username, secret }, task, { file, sendsCode = false } = {}) {
  const [{ ceremony, kyc }, replyKey] = [await beginLogin(username), newSecret()];
  const sealed = await sealFor(kyc, errand({ username, secret, replyKey, task, file }));
  /** @type {{ reply: string }} */
  const { reply } = await call("account/errand", {
    ceremony,
    request: { username, errand: sealed, sends_code: sendsCode },
  });

  const bytes = fromBase64(reply);
  const opened = await crypto.subtle.decrypt(
    { name: "AES-GCM", iv: bytes.slice(0, IV_BYTES), additionalData: fromHex(kyc.nonce) },
    await crypto.subtle.importKey("raw", replyKey, "AES-GCM", false, ["decrypt"]),
    bytes.slice(IV_BYTES),
  );
  const { done, problem, field } = JSON.parse(new TextDecoder().decode(opened));
  if (problem)
    throw new Problem(problem, {
      isFinal: true,
      kind: field,
      field: document.getElementById(field),
    });
  return done;
}

/**
 * After a login for one, or for the account's first enrolment.
 * @param {Sender} sender
 * @returns {Promise<string>}
 */
export async function fetchRevocationCode(sender) {
  return (await runErrand(sender, { "revocation-code": {} })).code;
}

/**
 * @param {HTMLElement} list
 * @param {KycData} data
 */
export function showData(list, data) {
  const place = [data.address, data.state, data.postal_code, data.country];
  const { name, unit, id } = data.organisation ?? {};
  const facts = [
    ["Name", data.name],
    ["Mobile", data.mobile],
    ["Email", data.email],
    ["Address", place.filter(Boolean).join(", ")],
    ["Date of birth", data.date_of_birth],
    ["PAN", data.pan],
    ["Organisation", [name, unit].filter(Boolean).join(", ")],
    ["Organisation's ID", id],
  ];
  const element = (/** @type {string} */ tag, /** @type {string} */ textContent) =>
    Object.assign(document.createElement(tag), { textContent });
  list.replaceChildren(
    ...facts
      .filter(([, value]) => value)
      .flatMap(([label, value]) => [element("dt", t(label)), element("dd", value)]),
  );
}
