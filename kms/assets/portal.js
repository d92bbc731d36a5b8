// The portal: a code opens it, and each change to a PIN or a key takes a login of its own.

import { fromBase64 } from "./envelope.js";
import { fetchRevocationCode } from "./errand.js";
import { idOf, manageKey } from "./keys.js";
import { getOffer, logIn, offerWays, readFactors } from "./login.js";
import {
  activate,
  asProblem,
  call,
  copyOf,
  find,
  newSecret,
  readNewPin,
  readUsername,
  recall,
  remember,
  showError,
  showParts,
} from "./page.js";
import { createKeyPasskey } from "./passkey.js";
import { toHex } from "./protocol.js";
import { inIndia, t, validity } from "./words.js";

/** @typedef {import("./keys.js").Held} Held */
/** @typedef {{ place: string, time: string, asp_name: string, txn: string, res_code: string, documents: { info: string, hash: string }[] }} Signing */

const RENEW_WITHIN_MS = 60 * 24 * 3600 * 1000;

/** @type {Record<string, { title: string, explanation: string, done: string }>} */
const ACTIONS = {
  "change-pin": {
    title: "Change PIN",
    explanation: "Five wrong PINs in a row lock the certificate.",
    done: "Your signing PIN is changed.",
  },
  "reset-pin": {
    title: "Reset PIN",
    explanation: "For a signing PIN that is forgotten or locked. Your certificate stays the same.",
    done: "Your signing PIN is reset.",
  },
  "bind-passkey": {
    title: "Add a passkey",
    explanation:
      "Every signature will then need this device, unlocked by your fingerprint, face or screen lock, as well as your PIN. Without it nobody can reset your PIN, and that includes us. If you lose the passkey, you must revoke this certificate and get a new one.",
    done: "The passkey is added. You will be asked for it each time you sign.",
  },
  "unbind-passkey": {
    title: "Remove passkey",
    explanation:
      "You need the passkey one last time. After that, your PIN can be reset with your eKYC login alone.",
    done: "The passkey is removed.",
  },
  revoke: {
    title: "Revoke for good",
    explanation:
      "The key is destroyed, and this cannot be undone. The certificate can never sign again.",
    done: "The certificate is revoked, and its key is destroyed.",
  },
  "revocation-code": {
    title: "Get a new code",
    explanation: "Any revocation code that you had before stops working.",
    done: "",
  },
  "change-kyc-pin": {
    title: "Change KYC PIN",
    explanation: "Your signing PINs stay as they are.",
    done: "Your KYC PIN is changed.",
  },
};

/** @type {Record<string, { label: string, offers: string[] }>} */
const STATUSES = {
  active: { label: "Active", offers: ["download", "choose", "change-pin", "reset-pin", "revoke"] },
  locked: { label: "Locked", offers: ["download", "reset-pin", "revoke"] },
  suspended: { label: "Suspended", offers: ["download", "revoke"] },
  lost: { label: "Key lost", offers: ["download", "revoke"] },
  revoked: { label: "Revoked", offers: ["download"] },
  expired: { label: "Expired", offers: ["download"] },
};

const login = find("#login", HTMLFormElement);
const home = find("#home", HTMLElement);
const action = find("#action", HTMLFormElement);

// It lasts as long as the tab, so that a change of language does not log out.
let session = recall("portal") ?? "";
/** @type {{ purpose: string, held?: Held, made?: import("./passkey.js").Made }} */
let chosen;
/** @type {string | null} */
let oldestShown = null;
let isUpstream = false;

activate(login, openPortal);
activate(action, act, async () => turnTo(home));
offerWays(login, () => "portal");
offerWays(action, () => chosen.purpose, holder);
onPress("#log-out", home, async () => logOut(""));
onPress("#change-kyc-pin", home, async () => begin("change-kyc-pin"));
onPress("#revocation-code", home, async () => begin("revocation-code"));
onPress("#older button", home, showOlder);
const enrolled = recall("enrolled");
remember("enrolled", null);
find("#username", HTMLInputElement).value = enrolled ?? "";
if (session) attempt(() => showHome(enrolled ? "Your certificate is ready" : ""));

async function openPortal() {
  await authenticate(readUsername(), "portal", readFactors(login));
  await showHome("");
}

/** @param {string} message */
function logOut(message) {
  session = "";
  remember("portal", null);
  for (const list of home.querySelectorAll("ul")) list.replaceChildren();
  turnTo(login);
  showError(login, message);
}

/**
 * @param {string} username
 * @param {string} purpose
 * @param {import("./login.js").Factors} factors
 * @param {string} [nextPin]
 */
async function authenticate(username, purpose, factors, nextPin) {
  const secret = newSecret();
  const reply = await logIn({ username, purpose, secret }, factors, nextPin);
  session = reply.session;
  remember("portal", session);
  return { ...reply, secret };
}

/** @param {string} news */
async function showHome(news) {
  /** @type {Held[]} */
  const all = await call("portal/certificates", { session });
  find("#certificates", HTMLElement).replaceChildren(
    ...all.map((held) => certificateRow(held, all)),
  );
  find("#no-certificates", HTMLElement).hidden = all.length > 0;
  find("#holder", HTMLElement).textContent = holder();
  isUpstream = (await getOffer().catch(() => null))?.is_upstream ?? false;
  find("#own-account", HTMLElement).hidden = isUpstream;
  find("#history", HTMLElement).replaceChildren();
  oldestShown = null;
  await showOlder();
  turnTo(home);
  find(".news", HTMLElement).textContent = t(news);
}

async function showOlder() {
  /** @type {{ signings: Signing[], has_more: boolean }} */
  const { signings, has_more } = await call("portal/history", { session, before: oldestShown });
  find("#history", HTMLElement).append(...signings.map(signingRow));
  oldestShown = signings.at(-1)?.place ?? oldestShown;
  find("#no-history", HTMLElement).hidden = oldestShown !== null;
  find("#older", HTMLElement).hidden = !has_more;
}

/**
 * @param {Held} held
 * @param {Held[]} all
 */
function certificateRow(held, all) {
  const [row, { label, offers }] = [copyOf("#certificate"), STATUSES[held.status]];
  for (const fact of ["name", "validity", "issuer", "key", "serial"]) {
    const text = held.summary[fact];
    find(`[data-fact=${fact}]`, HTMLElement, row).textContent =
      fact === "validity" ? validity(text) : text;
  }
  Object.assign(find(".badge", HTMLElement, row), {
    textContent: t(label),
    className: `badge ${held.status}`,
  });
  const isEnding = Date.parse(held.not_after) - Date.now() < RENEW_WITHIN_MS;
  find("[data-chosen]", HTMLElement, row).hidden = !held.is_chosen || all.length < 2;
  find("[data-ending]", HTMLElement, row).hidden = !held.is_chosen || !isEnding;
  const [hasPasskey, isActive] = [held.passkey_id !== undefined, held.status === "active"];
  find("[data-passkey]", HTMLElement, row).hidden = !hasPasskey || !isActive;
  const offered = isActive ? [...offers, hasPasskey ? "unbind-passkey" : "bind-passkey"] : offers;
  for (const button of row.querySelectorAll("button")) {
    const { value } = button;
    button.hidden = !offered.includes(value) || (value === "choose" && held.is_chosen);
    onPress(`[value=${value}]`, row, async () => {
      if (value === "download")
        return save(`${held.summary.serial}.cer`, fromBase64(held.certificate));
      if (value !== "choose") return begin(value, held);
      await call("portal/choose", { session, certificate_id: toHex(await idOf(held)) });
      await showHome("");
    });
  }
  return row;
}

/** @param {Signing} signing */
function signingRow(signing) {
  const row = copyOf("#signing");
  find("bdi", HTMLElement, row).textContent = signing.asp_name;
  find(".hint", HTMLElement, row).textContent = `${inIndia(signing.time)} · ${signing.txn}`;
  for (const { info, hash } of signing.documents) {
    const line = copyOf("#document");
    find("bdi", HTMLElement, line).textContent = info;
    find("code", HTMLElement, line).textContent = hash;
    find("[data-documents]", HTMLElement, row).append(line);
  }
  onPress("button", row, async () => {
    const receipt = await call("portal/receipt", { session, place: signing.place });
    save(`receipt-${signing.res_code}.json`, JSON.stringify(receipt, null, 2));
  });
  return row;
}

/**
 * @param {string} purpose
 * @param {Held} [held]
 */
function begin(purpose, held) {
  chosen = { purpose, held };
  const { title, explanation } = ACTIONS[purpose];
  for (const selector of ["h2", "#confirm"])
    find(selector, HTMLElement, action).textContent = t(title);
  find("#confirm", HTMLElement).classList.toggle("danger", purpose === "revoke");
  find("#explanation", HTMLElement).textContent = t(explanation);
  find("#subject", HTMLElement).textContent = held ? `${t("Serial")} ${held.summary.serial}` : "";
  showParts(action, purpose, isUpstream ? "upstream" : "");
  turnTo(action);
}

async function act() {
  if (chosen.purpose === "revocation-code") return renewRevocationCode();
  const [{ purpose, held }, username] = [chosen, holder()];
  /** @param {string} selector */
  const isAsked = (selector) => !find(selector, HTMLElement).closest("fieldset[hidden]");
  const reason = isAsked("#reason") ? find("#reason", HTMLSelectElement).value : "";
  const text = isAsked("#pin") ? readNewPin() : reason;
  const oldPin = isAsked("#old-pin") ? find("#old-pin", HTMLInputElement).value : null;
  const factors = readFactors(action);
  // Before the code is spent. A second try after a wrong PIN takes the same one.
  if (held && purpose === "bind-passkey")
    chosen.made ??= await createKeyPasskey(username, held.summary.serial);
  const nextPin = held ? undefined : text;
  const { ceremony, secret, grant } = await authenticate(username, purpose, factors, nextPin);
  // It is spent, whatever follows.
  find("[autocomplete=one-time-code]", HTMLInputElement, action).value = "";
  const wish = { username, purpose, secret, oldPin, text };
  if (held) await manageKey(held, wish, { session, ceremony, grant }, chosen.made);
  // The change is made, so say so even if the lists cannot be fetched again.
  turnTo(home);
  find(".news", HTMLElement).textContent = t(ACTIONS[purpose].done);
  await attempt(() => showHome(ACTIONS[purpose].done));
}

async function renewRevocationCode() {
  const username = holder();
  const { secret } = await authenticate(username, "revocation-code", readFactors(action));
  const code = await fetchRevocationCode({ username, secret });
  turnTo(home);
  showRevocationCode(code);
  find("#keepsake", HTMLElement).focus();
}

/** @param {string} code */
function showRevocationCode(code) {
  find("#new-revocation-code", HTMLElement).textContent = code;
  find("#keepsake", HTMLElement).hidden = !code;
}

/** @param {HTMLElement} view */
function turnTo(view) {
  for (const each of [login, home, action]) {
    each.hidden = each !== view;
    showError(each, "");
  }
  for (const form of [login, action]) form.reset();
  showRevocationCode("");
  find(".news", HTMLElement).textContent = "";
  find("h2", HTMLElement, view).focus({ preventScroll: true });
  scrollTo(0, 0);
}

/**
 * @param {string} selector
 * @param {ParentNode} parent
 * @param {() => Promise<void>} work
 */
function onPress(selector, parent, work) {
  const button = find(selector, HTMLButtonElement, parent);
  button.addEventListener("click", async () => {
    if (button.ariaBusy) return;
    button.ariaBusy = "true";
    await attempt(work);
    button.ariaBusy = null;
  });
}

/** @param {() => Promise<void>} work */
async function attempt(work) {
  try {
    await work();
  } catch (failure) {
    const { message, details } = asProblem(failure);
    if (details.kind === "logged_out" || home.hidden) return logOut(message);
    showError(home, message);
    scrollTo(0, 0);
  }
}

function holder() {
  return session.split(" ")[0];
}

/**
 * @param {string} name
 * @param {BlobPart} content
 */
function save(name, content) {
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
}
