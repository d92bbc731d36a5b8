// The signing page. The approval covers the hashes as they stand on the screen.

import { beginLogin, codeWasSent, offerWays, readFactors, sealLogin } from "./login.js";
import {
  Problem,
  activate,
  call,
  find,
  goTo,
  newSecret,
  readUsername,
  recall,
  remember,
  sealFor,
} from "./page.js";
import { approveWithPasskey } from "./passkey.js";
import { fromHex, intentDigest, pinProof, withPasskey } from "./protocol.js";
import { t } from "./words.js";

/** @typedef {import("./page.js").Challenge} Challenge */
/** @typedef {{ ceremony: string, certificate_id: string, key_id: string, sam: Challenge, kyc: Challenge | null, passkey_id?: string }} Begun */

const form = find("#sign", HTMLFormElement);
const { txnref = "", asp = "", txn = "", resCode = "", oneTime } = form.dataset;
const needsFactor = form.querySelector("#code") !== null;

activate(
  form,
  () => finish(ticked().length === 0 ? cancel : oneTime ? approveOnce : approve),
  () => finish(cancel),
);
form.addEventListener("change", labelButton);
labelButton();
if (!oneTime) welcomeBack();
if (needsFactor) offerWays(form, () => (oneTime ? "sign-once" : "sign"));

/** @returns {import("./protocol.js").Document[]} */
function ticked() {
  return [...form.querySelectorAll("li")]
    .filter((item) => find("input", HTMLInputElement, item).checked)
    .map((item) => ({
      id: Number(item.dataset.id),
      hash: find("code", HTMLElement, item).textContent ?? "",
      signature_type: item.dataset.type ?? "",
    }));
}

function labelButton() {
  const count = ticked().length;
  const label = ["Decline all documents", "Sign 1 document"][count] ?? "Sign {} documents";
  find("#submit", HTMLButtonElement).textContent = t(label, count);
  form.noValidate = count === 0;
}

/** For a signer who has just come from enrolment. */
function welcomeBack() {
  const username = recall("enrolled");
  if (!username) return;
  remember("enrolled", null);
  find("#username", HTMLInputElement).value ||= username;
  find("#offer", HTMLElement).textContent = t(
    "Your certificate is ready. Type the PIN that you just chose.",
  );
  const codeHint = form.querySelector("#code-hint");
  if (codeHint) codeHint.textContent = t("Use a new code: each works only once.");
}

async function approve() {
  const [username, secret, documents] = [readUsername(), newSecret(), ticked()];
  const factors = needsFactor && readFactors(form);
  const pin = find("#pin", HTMLInputElement).value;

  /** @type {Begun} */
  const { ceremony, certificate_id, key_id, sam, kyc, passkey_id } = await call("signing/begin", {
    txnref,
    username,
  });
  const intent = { username, certificate_id, asp, txn, res_code: resCode, documents };
  const nonce = fromHex(sam.nonce);
  const assertion = await approveWithPasskey(passkey_id, nonce, await intentDigest(intent));
  const approval = await pinProof({ intent, secret, keyId: fromHex(key_id), pin, nonce });
  const proof = await sealFor(sam, withPasskey(approval, assertion));
  const login =
    kyc && factors ? await sealLogin(kyc, { username, purpose: "sign", secret }, factors) : null;
  await call("signing/approve", {
    txnref,
    ceremony,
    username,
    documents: documents.map(({ id }) => id),
    proof,
    login,
  });
}

/** There is no certificate yet, so the login itself carries the approval. */
async function approveOnce() {
  const [username, factors, documents] = [readUsername(), readFactors(form), ticked()];
  const intent = await intentDigest({
    username,
    certificate_id: oneTime ?? "",
    asp,
    txn,
    res_code: resCode,
    documents,
  });
  const { ceremony, kyc } = await beginLogin(username);
  const login = await sealLogin(
    kyc,
    { username, purpose: "sign-once", secret: newSecret(), intent },
    factors,
  );
  await call("signing/once", {
    txnref,
    ceremony,
    username,
    documents: documents.map(({ id }) => id),
    login,
  });
}

async function cancel() {
  await call("signing/cancel", { txnref, code_was_sent: codeWasSent() });
}

/**
 * Runs the action. Once the transaction has ended, by whatever cause, shows how.
 * @param {() => Promise<void>} action
 */
async function finish(action) {
  try {
    await action();
  } catch (error) {
    const { kind, attempts_left } = error instanceof Problem ? error.details : {};
    if (attempts_left) find("#attempts", HTMLElement).textContent = String(attempts_left);
    if (kind !== "ended") throw error;
  }
  await goTo(oneTime ? "/esign/3.3/auth" : "/remote/1.0/auth", { txnref });
}
