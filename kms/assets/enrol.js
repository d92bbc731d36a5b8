// The enrolment page: authenticate, then accept the certificate and choose its PIN.

import { fromBase64 } from "./envelope.js";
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
  showError,
} from "./page.js";
import { fromHex, judgePin, kycLogin, newPin, sha256, toHex } from "./protocol.js";

/** @typedef {import("./envelope.js").Bytes} Bytes */
/** @typedef {import("./page.js").Challenge} Challenge */
/** @typedef {Challenge & { certificate: string, summary: Record<string, string> }} Offer */

const WEAKNESSES = {
  short: "A PIN needs at least six characters.",
  long: "A PIN has at most 64 characters.",
  control: "A PIN cannot hold tabs or other control characters.",
  run: "A PIN cannot hold a run of four, like 1234 or dcba.",
  repeat: "A PIN cannot be repetitive, like 111111, 121212 or 112233.",
};

const identify = find("#identify", HTMLFormElement);
const accept = find("#accept", HTMLFormElement);
const { field = "", value = "" } = identify.dataset;
const context = { [field]: value };

/** @type {{ offer: Offer, username: string, secret: Bytes, certificateId: Bytes }} */
let offered;

activate(identify, requestCertificate, () => leave(""));
activate(accept, acceptCertificate, declineCertificate);

async function requestCertificate() {
  const [username, code, secret] = [readUsername(), readCode(), newSecret()];
  const pin = find("#kyc-pin", HTMLInputElement).value;
  const algorithm = find("#algorithm", HTMLSelectElement).value;

  /** @type {{ ceremony: string, kyc: Challenge }} */
  const { ceremony, kyc } = await call("enrolment/begin", { context, username });
  const credential = await kycLogin({
    username,
    purpose: "enrol",
    secret,
    pin,
    code,
    nonce: fromHex(kyc.nonce),
  });
  const login = await sealFor(kyc, credential);
  /** @type {Offer} */
  const offer = await call("enrolment/authenticate", {
    context,
    ceremony,
    username,
    login,
    algorithm,
  });

  offered = { offer, username, secret, certificateId: await sha256(fromBase64(offer.certificate)) };
  for (const [id, text] of Object.entries(offer.summary))
    find(`#${id}`, HTMLElement).textContent = text;
  turnTo(accept);
}

async function acceptCertificate() {
  const [first, again] = [find("#pin", HTMLInputElement), find("#pin-again", HTMLInputElement)];
  const verdict = judgePin(first.value);
  if (verdict !== "ok") throw new Problem(WEAKNESSES[verdict], { field: first });
  if (first.value.normalize("NFKC") !== again.value.normalize("NFKC"))
    throw new Problem("The two PINs differ.", { field: again });

  const pin = await sealFor(offered.offer, newPin({ ...offered, pin: first.value }));
  const id = toHex(offered.certificateId);
  try {
    await call("enrolment/accept", { certificate_id: id, pin });
  } catch (error) {
    const isOver = error instanceof Problem && error.details.kind === "expired";
    // The SAM may have taken this PIN although its answer was lost, so a second try must repeat it.
    first.readOnly = again.readOnly = !isOver;
    if (!isOver) throw error;
    turnTo(identify);
    showError(identify, error.message);
    return;
  }
  if (field === "txnref") sessionStorage.setItem("enrolled", offered.username);
  await leave(id);
}

async function declineCertificate() {
  const id = toHex(offered.certificateId);
  await call("enrolment/decline", { certificate_id: id });
  await leave(id);
}

/** @param {HTMLFormElement} step */
function turnTo(step) {
  for (const form of [identify, accept]) {
    form.reset();
    form.hidden = form !== step;
  }
  find("h2", HTMLElement, step).focus();
}

/**
 * Goes back to the waiting transaction, or on to the ASP.
 * @param {string} certificate The offered certificate's id, if any. The KMS knows its fate.
 */
function leave(certificate) {
  if (field === "txnreq") return goTo("/signer/enrolled", { txnreq: value, certificate });

  return goTo("/remote/1.0/auth", { txnref: value });
}
