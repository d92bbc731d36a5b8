// The signing page. The approval covers the hashes that its documents were checked against.

import { Row } from "./documents.js";
import { beginLogin, codeWasSent, getOffer, offerWays, readFactors, sealLogin } from "./login.js";
import {
  Problem,
  activate,
  call,
  confirmed,
  find,
  goTo,
  newSecret,
  readUsername,
  recall,
  remember,
  sealFor,
} from "./page.js";
import { approveWithPasskey } from "./passkey.js";
import { fromHex, intentDigest, pinProof, toHex, withPasskey } from "./protocol.js";
import { t } from "./words.js";

/** @typedef {import("./page.js").Challenge} Challenge */
/** @typedef {{ ceremony: string, certificate_id: string, key_id: string, sam: Challenge, kyc: Challenge | null, passkey_id?: string }} Begun */
/** @typedef {{ username: string, secret: string, grant: object }} Earlier A login whose second factor was right. */

const form = find("#sign", HTMLFormElement);
const { txnref = "", asp = "", txn = "", resCode = "", oneTime } = form.dataset;
const isCheckRequired = "requiresCheck" in form.dataset;
const needsFactor = form.querySelector("#code") !== null;
const rows = [...form.querySelectorAll("li")].map((item) => new Row(item, isCheckRequired));
// One at a time, for a phone's memory.
const checking = rows.reduce((before, row) => before.then(() => row.fetch()), Promise.resolve());

/** @type {Earlier | null} */
let earlier = null;

activate(
  form,
  () => (ticked().length === 0 ? cancel() : finish(oneTime ? approveOnce : approve)),
  cancel,
);
form.addEventListener("change", labelButton);
find("#username", HTMLInputElement).addEventListener("change", () => restOn(null));
labelButton();
if (!oneTime) welcomeBack();
if (needsFactor) offerWays(form, () => (oneTime ? "sign-once" : "sign"));

function ticked() {
  return rows.filter((row) => row.tick.checked);
}

function labelButton() {
  const count = ticked().length;
  const label = ["Decline all documents", "Sign 1 document"][count] ?? "Sign {} documents";
  find("#submit", HTMLButtonElement).textContent = t(label, count);
  form.noValidate = count === 0;
}

/** For a signer who has just come from enrolment. */
function welcomeBack() {
  /** @type {Earlier | null} */
  const login = JSON.parse(recall("login") ?? "null");
  const [field, username] = [
    find("#username", HTMLInputElement),
    recall("enrolled") ?? login?.username,
  ];
  remember("enrolled", null);
  if (!username || (field.value ||= username) !== username) return;
  find("#offer", HTMLElement).textContent = t(
    "Your certificate is ready. Type the PIN that you just chose.",
  );
  if (login?.username === username) restOn(login);
}

/**
 * Asks for a code only while there is no login to rest on.
 * @param {Earlier | null} login
 */
function restOn(login) {
  earlier = login;
  if (!login) remember("login", null);
  if (!needsFactor) return;
  const fields = find("#factor", HTMLFieldSetElement);
  fields.hidden = fields.disabled = login !== null;
}

/** The ticked documents, once it is known what each is. */
async function chosen() {
  const before = ticked();
  await checking;
  if (before.some((row) => !row.tick.checked))
    throw new Problem(
      "A document turned out to be different, and has been unticked. Look at it before you go on.",
    );
  const checked = before.filter((row) => row.state === "checked");
  if (isCheckRequired && checked.length < before.length)
    throw new Problem(
      "This application needs each document checked before you sign it. Choose your copy of the file, or untick the document.",
    );
  const ids = (/** @type {Row[]} */ some) => some.map((row) => row.document.id);
  return {
    asked: { asp, txn, res_code: resCode, documents: before.map((row) => row.document) },
    listed: { txnref, documents: ids(before), checked: ids(checked) },
  };
}

async function approve() {
  const [username, secret] = [readUsername(), earlier ? fromHex(earlier.secret) : newSecret()];
  const factors = needsFactor && (earlier ? { pin: null, code: "" } : readFactors(form));
  const pin = find("#pin", HTMLInputElement).value;
  const { asked, listed } = await chosen();

  /** @type {Begun} */
  const { ceremony, certificate_id, key_id, sam, kyc, passkey_id } = await call("signing/begin", {
    txnref,
    username,
  });
  const intent = { ...asked, username, certificate_id };
  const [nonce, digest] = [fromHex(sam.nonce), await intentDigest(intent)];
  const assertion = await approveWithPasskey(passkey_id, nonce, digest);
  const approval = await pinProof({ intent, secret, keyId: fromHex(key_id), pin, nonce });
  const proof = await sealFor(sam, withPasskey(approval, assertion));
  const canResume = needsFactor && (await getOffer()).resumes_logins;
  const occasion = { username, purpose: "sign", secret, intent: canResume ? digest : undefined };
  const login = kyc && factors ? await sealLogin(kyc, occasion, factors) : null;
  try {
    await call("signing/approve", {
      ...listed,
      ceremony,
      username,
      proof,
      login,
      earlier: login && earlier?.grant,
    });
  } catch (error) {
    const { kind, grant } = error instanceof Problem ? error.details : {};
    if (grant && canResume) {
      restOn(earlier ?? { username, secret: toHex(secret), grant });
    } else if (earlier && (kind === "expired" || kind === "not_authenticated") && needsFactor) {
      restOn(null);
      const field = find("#code", HTMLInputElement);
      field.value = "";
      throw new Problem("This needs a new one-time code. Type one, and sign again.", { field });
    }
    throw error;
  }
}

/** There is no certificate yet, so the login itself carries the approval. */
async function approveOnce() {
  const [username, factors] = [readUsername(), readFactors(form)];
  const { asked, listed } = await chosen();
  const intent = await intentDigest({ ...asked, username, certificate_id: oneTime ?? "" });
  const { ceremony, kyc } = await beginLogin(username);
  const login = await sealLogin(
    kyc,
    { username, purpose: "sign-once", secret: newSecret(), intent },
    factors,
  );
  await call("signing/once", { ...listed, ceremony, username, login });
}

async function cancel() {
  if (await confirmed("#cancelling"))
    await finish(() => call("signing/cancel", { txnref, code_was_sent: codeWasSent() }));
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
    if (attempts_left) {
      find("#attempts", HTMLElement).textContent = String(attempts_left);
      find("#left", HTMLElement).classList.remove("unseen");
    }
    if (kind !== "ended") throw error;
  }
  remember("login", null);
  await goTo(oneTime ? "/esign/3.3/auth" : "/remote/1.0/auth", { txnref });
}
