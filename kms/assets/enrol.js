// The enrolment page: authenticate, then accept the certificate and choose its PIN.

import { fromBase64 } from "./envelope.js";
import { fetchRevocationCode } from "./errand.js";
import { getOffer, offerWays, readFactors, sealLogin } from "./login.js";
import {
  Problem,
  activate,
  call,
  confirmed,
  find,
  goTo,
  newSecret,
  readNewPin,
  readUsername,
  remember,
  sealFor,
  showError,
} from "./page.js";
import { createKeyPasskey } from "./passkey.js";
import { newPin, sha256, toHex, withPasskey } from "./protocol.js";
import { t, validity } from "./words.js";

/** @typedef {import("./envelope.js").Bytes} Bytes */
/** @typedef {import("./page.js").Challenge} Challenge */
/** @typedef {Challenge & { certificate: string, summary: Record<string, string>, needs_passkey: boolean, grant: object }} Offer */

const identify = find("#identify", HTMLFormElement);
const accept = find("#accept", HTMLFormElement);
const { field = "", value = "" } = identify.dataset;
const context = field === "portal" ? field : { [field]: value };

/** @type {{ offer: Offer, username: string, secret: Bytes, certificateId: Bytes, made?: import("./passkey.js").Made }} */
let offered;

activate(identify, requestCertificate, cancel);
activate(accept, acceptCertificate, declineCertificate);
offerWays(identify, () => "enrol");
// Without it the CA chooses, and an outage shows at the next step.
offerValidities().catch(() => {});

/** Remote 3.2.1. */
async function offerValidities() {
  /** @type {{ min_days: number, days: number, max_days: number } | null} */
  const bounds = await call("enrolment/validity", {});
  if (!bounds || bounds.min_days === bounds.max_days) return;
  const { min_days: least, days: usual, max_days: most } = bounds;
  const round = [90, 180, 365, 730, 1095].filter((days) => least < days && days < most);
  for (const days of [...new Set([least, usual, most, ...round])].sort((a, b) => a - b)) {
    const option = new Option(inWords(days), String(days), days === usual, days === usual);
    find("#days", HTMLSelectElement).add(option);
  }
  find("#choice", HTMLElement).hidden = false;
}

/** @param {number} days */
function inWords(days) {
  if (days % 365 !== 0) return days === 1 ? t("1 day") : t("{} days", days);
  return days === 365 ? t("1 year") : t("{} years", days / 365);
}

async function requestCertificate() {
  const [username, factors, secret] = [readUsername(), readFactors(identify), newSecret()];
  const algorithm = find("#algorithm", HTMLSelectElement).value;

  /** @type {{ ceremony: string, kyc: Challenge }} */
  const { ceremony, kyc } = await call("enrolment/begin", { context, username });
  const login = await sealLogin(kyc, { username, purpose: "enrol", secret }, factors);
  /** @type {Offer} */
  const offer = await call("enrolment/authenticate", {
    context,
    ceremony,
    username,
    login,
    algorithm,
    validity_days: Number(find("#days", HTMLSelectElement).value) || undefined,
  });

  offered = { offer, username, secret, certificateId: await sha256(fromBase64(offer.certificate)) };
  for (const [id, text] of Object.entries(offer.summary))
    find(`#${id}`, HTMLElement).textContent = id === "validity" ? validity(text) : text;
  // An account that has a code gets no other here, and the portal has one for any that misses it.
  const code = await fetchRevocationCode({ username, secret }).catch(() => "");
  if (code) {
    find("#new-revocation-code", HTMLElement).textContent = code;
    find("#keepsake", HTMLElement).hidden = false;
  }
  find("#earlier-code", HTMLElement).hidden = !find("#keepsake", HTMLElement).hidden;
  find("#passkey-note", HTMLElement).hidden = !offer.needs_passkey;
  turnTo(accept);
}

async function acceptCertificate() {
  const [first, again] = [find("#pin", HTMLInputElement), find("#pin-again", HTMLInputElement)];
  const [chosen, { offer, username }] = [newPin({ ...offered, pin: readNewPin() }), offered];
  if (offer.needs_passkey) offered.made ??= await createKeyPasskey(username, offer.summary.serial);
  const pin = await sealFor(offer, withPasskey(chosen, undefined, offered.made?.passkey));
  const id = toHex(offered.certificateId);
  try {
    await call("enrolment/accept", { certificate_id: id, pin, passkey_id: offered.made?.id });
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    const { kind } = error.details;
    // The SAM may have taken this PIN although its answer was lost, so a second try must repeat it.
    first.readOnly = again.readOnly = kind !== "expired" && kind !== "weak_pin";
    if (kind !== "expired") throw error;
    turnTo(identify);
    showError(identify, error.message);
    return;
  }
  if (field !== "txnreq") remember("enrolled", offered.username);
  if (field !== "portal" && (await getOffer()).resumes_logins)
    remember(
      "login",
      JSON.stringify({ username, secret: toHex(offered.secret), grant: offer.grant }),
    );
  await leave(id);
}

/** Only an ASP's own request ends by it. Otherwise it is a step back. */
async function cancel() {
  if (field !== "txnreq" || (await confirmed("#cancelling"))) await leave("");
}

async function declineCertificate() {
  if (!(await confirmed("#declining"))) return;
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
 * Goes back to the waiting transaction or the portal, or on to the ASP.
 * @param {string} certificate The offered certificate's id, if any. The KMS knows its fate.
 */
function leave(certificate) {
  if (field === "txnreq") return goTo("/signer/enrolled", { txnreq: value, certificate });
  if (field === "portal") return goTo("/portal", {});
  return goTo("/remote/1.0/auth", { txnref: value });
}
