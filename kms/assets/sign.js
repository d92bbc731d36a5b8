// The signing page. The approval covers the hashes as they stand on the screen.

import {
  Problem,
  activate,
  call,
  find,
  goTo,
  newSecret,
  readCode,
  readUsername,
  sealFor,
} from "./page.js";
import { fromHex, kycLogin, pinProof } from "./protocol.js";
import { t } from "./words.js";

/** @typedef {import("./page.js").Challenge} Challenge */
/** @typedef {{ ceremony: string, certificate_id: string, key_id: string, sam: Challenge, kyc: Challenge | null }} Begun */

const form = find("#sign", HTMLFormElement);
const { txnref = "", asp = "", txn = "", resCode = "" } = form.dataset;

activate(
  form,
  () => finish(ticked().length > 0 ? approve : cancel),
  () => finish(cancel),
);
form.addEventListener("change", labelButton);
labelButton();
welcomeBack();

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
  const username = sessionStorage.getItem("enrolled");
  if (!username) return;
  sessionStorage.removeItem("enrolled");
  find("#username", HTMLInputElement).value ||= username;
  find("#offer", HTMLElement).textContent = t(
    "Your certificate is ready. Type the PIN that you just chose.",
  );
  const codeHint = form.querySelector("#code-hint");
  if (codeHint)
    codeHint.textContent = t("A new code from your authenticator app: each works only once.");
}

async function approve() {
  const [username, secret, documents] = [readUsername(), newSecret(), ticked()];
  const code = form.querySelector("#code") ? readCode() : "";
  const pin = find("#pin", HTMLInputElement).value;

  /** @type {Begun} */
  const { ceremony, certificate_id, key_id, sam, kyc } = await call("signing/begin", {
    txnref,
    username,
  });
  const intent = { username, certificate_id, asp, txn, res_code: resCode, documents };
  const proof = await sealFor(
    sam,
    await pinProof({ intent, secret, keyId: fromHex(key_id), pin, nonce: fromHex(sam.nonce) }),
  );
  const login =
    kyc &&
    (await sealFor(
      kyc,
      await kycLogin({
        username,
        purpose: "sign",
        secret,
        pin: null,
        code,
        nonce: fromHex(kyc.nonce),
      }),
    ));
  await call("signing/approve", {
    txnref,
    ceremony,
    username,
    documents: documents.map(({ id }) => id),
    proof,
    login,
  });
}

async function cancel() {
  await call("signing/cancel", { txnref });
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
  await goTo("/remote/1.0/auth", { txnref });
}
