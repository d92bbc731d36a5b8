// An eKYC account: its details, its second factors, and a signatory's endorsements.

import { toBase64 } from "./envelope.js";
import { runErrand, showData } from "./errand.js";
import { getOffer, logIn, offerWays, readFactors } from "./login.js";
import {
  Problem,
  activate,
  asProblem,
  copyOf,
  find,
  goTo,
  newSecret,
  perform,
  readCode,
  readNewPin,
  readUsername,
  remember,
  showError,
  showParts,
} from "./page.js";
import { createPasskey } from "./passkey.js";
import { fromHex, toHex } from "./protocol.js";
import { inIndia, t } from "./words.js";

/** @typedef {{ device: string, added: string, last_used: string, ends: string, is_live: boolean }} Token */
/** @typedef {{ application: string, name: string, mobile: string, unit: string, member_id: string }} Endorsement */
/** @typedef {{ data: import("./errand.js").KycData, signatory_id: string | null, totp: boolean, email: string | null, passkey: string | null, key: string | null, tokens: Token[], endorsements: Endorsement[] }} Account */
/** @typedef {"totp" | "address" | "email"} Step */

const QUIET_ZONE = 4;

const [login, firstPin, home, adding] = ["#login", "#first-pin", "#home", "#adding"].map(
  (selector) => find(selector, HTMLFormElement),
);
const sender = { username: "", secret: newSecret() };
/** @type {Step} */
let step = "totp";

remember("change", null);
activate(login, openAccount);
activate(firstPin, setFirstPin, async () => turnTo(login));
activate(home, async () => {});
activate(
  adding,
  () => whileLoggedIn(goOnAdding),
  async () => turnTo(home),
);
offerWays(login, () => "manage");
offerWays(
  firstPin,
  () => "activate",
  () => readUsername("#first-username"),
);
find("#no-pin", HTMLElement).addEventListener("click", () => turnTo(firstPin));
onPress("#log-out", home, async () => location.reload());
onPress("#change", home, () => {
  if (!remember("change", JSON.stringify({ ...sender, secret: toHex(sender.secret) })))
    throw new Problem("Allow this site to keep data in your browser, and try again.");
  return goTo("/account/open", {});
});
onPress("#totp [value=add]", home, beginTotp);
onPress("#email [value=add]", home, async () => ask("address", "Codes by email"));
onPress("#passkey [value=add]", home, addPasskey);
for (const factor of ["totp", "email", "passkey", "key", "token"])
  onPress(`#${factor} [value=remove]`, home, () =>
    change({ remove: { factor } }, "It is removed."),
  );

async function openAccount() {
  const [occasion, factors] = [
    { username: readUsername(), secret: newSecret() },
    readFactors(login),
  ];
  await logIn({ ...occasion, purpose: "manage" }, factors);
  Object.assign(sender, occasion);
  await change({ show: {} }, "");
}

async function setFirstPin() {
  const [username, pin] = [readUsername("#first-username"), readNewPin()];
  await logIn({ username, purpose: "activate", secret: newSecret() }, readFactors(firstPin), pin);
  turnTo(login, "Your KYC PIN is set.");
  find("#username", HTMLInputElement).value = username;
}

/**
 * @param {object} task
 * @param {string} news
 */
async function change(task, news) {
  /** @type {Account} */
  const account = await runErrand(sender, { manage: task });
  const { factors, kinds } = await getOffer();
  const until = (/** @type {string | null} */ time) =>
    time && t(Date.parse(time) > Date.now() ? "Until {}" : "Ended {}", inIndia(time));
  const states = {
    sms: account.data.mobile,
    totp: account.totp && t("Set up"),
    email: account.email,
    passkey: until(account.passkey),
    key: until(account.key),
    token: account.tokens[0]?.is_live && account.tokens[0].device,
  };
  for (const [factor, state] of Object.entries(states)) {
    const row = find(`#${factor}`, HTMLElement);
    const isAppsOnly = ["key", "token"].includes(factor);
    row.hidden =
      !state &&
      (!factors.includes(factor) || isAppsOnly) &&
      !(factor === "token" && account.tokens.length > 0);
    find(".hint", HTMLElement, row).textContent = state || t("Not set up");
    for (const button of row.querySelectorAll("button"))
      button.hidden = button.value === "remove" ? !state : !factors.includes(factor);
  }
  find("#sms", HTMLElement).hidden = !factors.includes("sms");
  find("#tokens", HTMLElement).replaceChildren(...account.tokens.map(tokenLine));
  find("#holder", HTMLElement).textContent = sender.username;
  showData(find(".facts", HTMLElement, home), account.data);
  find("#change", HTMLElement).hidden = kinds.length === 0;
  find("#endorsing", HTMLElement).hidden = !account.signatory_id;
  find("#endorsements", HTMLElement).replaceChildren(...account.endorsements.map(endorsementRow));
  turnTo(home, news);
}

/** @param {Token} token */
function tokenLine({ device, added, last_used, ends, is_live }) {
  const facts = [
    device,
    t("Added {}", inIndia(added)),
    t("Last used {}", inIndia(last_used)),
    t(is_live ? "Until {}" : "Ended {}", inIndia(ends)),
  ];
  return Object.assign(document.createElement("p"), {
    className: "signed hash",
    textContent: facts.join(" · "),
  });
}

/** @param {Endorsement} asked */
function endorsementRow({ application, name, mobile, unit, member_id }) {
  const row = copyOf("#endorsement");
  find("bdi", HTMLElement, row).textContent = name;
  find(".hint", HTMLElement, row).textContent = [mobile, unit, member_id]
    .filter(Boolean)
    .join(" · ");
  onPress("[value=yes]", row, () =>
    change(
      { endorse: { application, is_endorsed: true } },
      "It is endorsed, and goes to an officer.",
    ),
  );
  onPress("[value=no]", row, () =>
    change({ endorse: { application, is_endorsed: false } }, "It is declined."),
  );
  return row;
}

async function beginTotp() {
  /** @type {{ secret: string, qr: string }} */
  const { secret, qr } = await runErrand(sender, { manage: { "begin-totp": {} } });
  const [canvas, side] = [find("canvas", HTMLCanvasElement), Math.sqrt(qr.length)];
  canvas.width = canvas.height = side + 2 * QUIET_ZONE;
  [...qr].forEach((cell, at) => {
    if (cell === "1")
      canvas
        .getContext("2d")
        ?.fillRect(QUIET_ZONE + (at % side), QUIET_ZONE + Math.floor(at / side), 1, 1);
  });
  find("#secret", HTMLElement).textContent = secret.replace(/.{4}(?!$)/g, "$& ");
  ask("totp", "Authenticator app");
}

async function goOnAdding() {
  if (step !== "address")
    return change({ add: { [step]: { code: readCode("#new-code") } } }, "It is added.");
  const address = find("#address", HTMLInputElement).value;
  await runErrand(sender, { manage: { "begin-email": { address } } }, { sendsCode: true });
  ask("email", "Codes by email");
}

async function addPasskey() {
  /** @type {{ challenge: string, user: string, name: string }} */
  const { challenge, user, name } = await runErrand(sender, { manage: { "begin-passkey": {} } });
  const rp = { id: (await getOffer()).passkey_domain ?? "", name };
  const { response } = await createPasskey(fromHex(challenge), rp, fromHex(user), sender.username);
  const [client_data, authenticator_data, public_key] = [
    response.clientDataJSON,
    response.getAuthenticatorData(),
    response.getPublicKey(),
  ].map((buffer) => toBase64(new Uint8Array(buffer ?? new ArrayBuffer(0))));
  await change(
    { add: { passkey: { client_data, authenticator_data, public_key } } },
    "It is added.",
  );
}

/**
 * @param {Step} next
 * @param {string} title
 */
function ask(next, title) {
  step = next;
  find("h2", HTMLElement, adding).textContent = t(title);
  showParts(adding, step);
  turnTo(adding);
}

/**
 * @param {string} selector
 * @param {ParentNode} parent
 * @param {() => Promise<void>} work
 */
function onPress(selector, parent, work) {
  find(selector, HTMLButtonElement, parent).addEventListener("click", async () => {
    find(".news", HTMLElement).textContent = "";
    await perform(home, () => whileLoggedIn(work));
    scrollTo(0, 0);
  });
}

/** @param {() => Promise<void>} work */
async function whileLoggedIn(work) {
  try {
    await work();
  } catch (failure) {
    const { message, details } = asProblem(failure);
    if (details.kind !== "session") throw failure;
    turnTo(login);
    showError(login, message);
  }
}

/** @param {HTMLFormElement} view */
function turnTo(view, news = "") {
  for (const form of [login, firstPin, home, adding]) {
    form.hidden = form !== view;
    form.reset();
    showError(form, "");
  }
  find(".news", HTMLElement).textContent = t(news);
  find("h2", HTMLElement, view).focus({ preventScroll: true });
  scrollTo(0, 0);
}
