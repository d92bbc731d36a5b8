// Applying for an eKYC account, or for a change to one's details.

import { runErrand, showData } from "./errand.js";
import { awaitOffer } from "./login.js";
import {
  Problem,
  activate,
  asProblem,
  find,
  goTo,
  newSecret,
  readCode,
  readNewPin,
  readUsername,
  recall,
  remember,
  showError,
  showParts,
} from "./page.js";
import { t } from "./words.js";

/** @typedef {import("./envelope.js").Bytes} Bytes */
/** @typedef {{ stage: string, reference: string }} Ending */

const PART_BYTES = 256 << 10;
const PAUSES_MS = [1000, 5000, 15_000];
const PHOTO_PIXELS = 800;
const DETAILS = [
  "share_code",
  "name",
  "address",
  "state",
  "country",
  "postal_code",
  "date_of_birth",
  "gender",
  "pan",
  "aadhaar_last_four",
  "organisation",
  "organisation_address",
  "organisation_id",
  "unit",
  "member_id",
];
/** @type {Record<string, [string, string]>} */
const ENDINGS = {
  approved: ["Your account is ready", "You can sign now, with your username and KYC PIN."],
  waiting: ["Your application is with an officer", "You will get an SMS when it is decided."],
  endorsing: [
    "Your application is with your signatory",
    "Ask them to endorse it on their account's page. An officer then decides, and you will get an SMS.",
  ],
};

const [begin, confirm, describe, review] = ["#begin", "#confirm", "#describe", "#review"].map(
  (selector) => find(selector, HTMLFormElement),
);
const ending = find("#ending", HTMLElement);

/** @type {{ username: string, secret: string } | null} The login that a change rests on. */
const change = JSON.parse(recall("change") ?? "null");
const sender = { username: change?.username ?? "applicant", secret: newSecret() };
let kind = "";
/** @type {string[]} */
let wanted = [];

if (change) find("h1", HTMLElement).textContent = t("Change your details");
activate(
  confirm,
  () => orStartAgain(confirmCodes),
  async () => turnTo(begin),
);
activate(describe, () => orStartAgain(giveDetails));
activate(
  review,
  () => orStartAgain(submit),
  async () => turnTo(describe),
);
describe.addEventListener("input", () => showParts(describe, ...occasions()));
const offer = await awaitOffer(begin);
for (const choice of begin.querySelectorAll("[name=kind]"))
  if (!offer.kinds.includes(choice.getAttribute("value") ?? "")) choice.closest("label")?.remove();
showParts(begin, ...offer.factors);
if (offer.kinds.length > 0) activate(begin, () => orStartAgain(sendCodes));
else
  showError(begin, "This service does not offer that. Please contact your certifying authority.");

async function sendCodes() {
  kind = find("[name=kind]:checked", HTMLInputElement).value;
  const [mobile, email] = [typed("mobile"), typed("email")];
  const fresh = { ...sender, secret: newSecret() };
  await runErrand(
    fresh,
    { apply: { begin: { kind, mobile, email, change: change?.secret } } },
    { sendsCode: true },
  );
  sender.secret = fresh.secret;
  confirm.reset();
  showParts(confirm, email ? "email" : "");
  turnTo(confirm);
}

async function confirmCodes() {
  const codes = [readCode(), ...(typed("email") ? [readCode("#email-code")] : [])];
  await runErrand(sender, { apply: { confirm: { codes } } });
  showParts(describe, ...occasions());
  turnTo(describe);
}

/** The words that decide which details are asked for. */
function occasions() {
  const isTyped = !["aadhaar", "bank"].includes(kind);
  const namesOrganisation =
    kind === "foreign" || (kind === "signatory" && !typed("organisation_id"));
  const all = {
    typed: isTyped,
    new: !change,
    "checks-pan": offer.checks_pan,
    "names-organisation": namesOrganisation,
  };
  return [kind, ...Object.entries(all).flatMap(([word, applies]) => (applies ? [word] : []))];
}

async function giveDetails() {
  /** @type {Record<string, string>} */
  const details = Object.fromEntries(DETAILS.map((id) => [id, typed(id)]));
  if (!change) [sender.username, details.pin] = [readUsername(), readNewPin()];
  const file = kind === "aadhaar" ? await bytesOf(chosen("source")[0]) : undefined;
  /** @type {{ data: import("./errand.js").KycData, wanted: string[] }} */
  const reply = await runErrand(sender, { apply: { describe: details } }, { file });
  wanted = reply.wanted;
  showData(find(".facts", HTMLElement, review), reply.data);
  showParts(review, ...wanted);
  turnTo(review);
}

async function submit() {
  /** @type {Ending | null} It is there if an earlier try got through. */
  const earlier = await runErrand(sender, { apply: { discard: {} } });
  if (!earlier) await upload();
  /** @type {Ending} */
  const { stage, reference } = earlier ?? (await runErrand(sender, { apply: { submit: {} } }));
  remember("change", null);
  const [title, news] = ENDINGS[stage];
  find("h2", HTMLElement, ending).textContent = t(title);
  find("#news", HTMLElement).textContent = t(news);
  find("#reference", HTMLElement).textContent = reference;
  find("a", HTMLElement, ending).hidden = stage !== "approved" && !change;
  turnTo(ending);
}

async function upload() {
  const files = wanted.flatMap((role) => chosen(role).map((file) => ({ role, file })));
  const progress = find("progress", HTMLProgressElement);
  Object.assign(progress, {
    hidden: false,
    value: 0,
    max: files.reduce((sum, { file }) => sum + file.size, 1),
  });
  let serial = 0;
  try {
    for (const { role, file } of files) {
      const content = role === "photo" ? await shrink(file) : file;
      for (let offset = 0; offset < content.size; offset += PART_BYTES) {
        const part = await bytesOf(content.slice(offset, offset + PART_BYTES));
        await sendPart({ role, offset, serial: serial++ }, part);
        progress.value += (part.length / content.size) * file.size;
      }
    }
  } finally {
    progress.hidden = true;
  }
}

/**
 * Rides out a break in the connection.
 * @param {object} upload
 * @param {Bytes} file
 */
async function sendPart(upload, file) {
  for (const pause of [...PAUSES_MS, null]) {
    try {
      return await runErrand(sender, { apply: { upload } }, { file });
    } catch (failure) {
      if (pause === null || asProblem(failure).details.isFinal) throw failure;
      await new Promise((resolve) => setTimeout(resolve, pause));
    }
  }
}

/**
 * The files in an input, each within the input's limit.
 * @param {string} id
 */
function chosen(id) {
  const field = find(`#${id}`, HTMLInputElement);
  const files = [...(field.files ?? [])];
  if (files.some((file) => file.size > Number(field.dataset.limit) * 1024))
    throw new Problem("That file is larger than the limit shown above it. Choose another file.", {
      field,
    });
  if (files.some((file) => file.size === 0))
    throw new Problem("That file is empty. Choose another file.", { field });
  return files;
}

/**
 * A phone's photograph is many megabytes, and may say where it was taken.
 * @param {Blob} photo
 * @returns {Promise<Blob>}
 */
async function shrink(photo) {
  const picture = await createImageBitmap(photo).catch(() => null);
  if (!picture)
    throw new Problem("A photograph is a JPEG or PNG of up to 2 MB.", {
      field: find("#photo", HTMLElement),
    });
  const scale = Math.min(1, PHOTO_PIXELS / Math.max(picture.width, picture.height));
  const [width, height] = [picture.width, picture.height].map((side) => Math.ceil(side * scale));
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d")?.drawImage(picture, 0, 0, width, height);
  return new Promise((resolve) =>
    canvas.toBlob((blob) => resolve(blob ?? photo), "image/jpeg", 0.85),
  );
}

/**
 * @param {Blob} blob
 * @returns {Promise<Bytes>}
 */
async function bytesOf(blob) {
  return new Uint8Array(await blob.arrayBuffer());
}

/**
 * Empty if the field is not asked for.
 * @param {string} id
 */
function typed(id) {
  const field = /** @type {HTMLInputElement | HTMLSelectElement} */ (find(`#${id}`, HTMLElement));
  return field.closest("fieldset[hidden]") ? "" : field.value.trim();
}

/**
 * What was typed stays in the forms, for the next try.
 * @param {() => Promise<void>} step
 */
async function orStartAgain(step) {
  try {
    await step();
  } catch (failure) {
    const { message, details } = asProblem(failure);
    if (details.kind !== "session") throw failure;
    if (change && !begin.hidden) return goTo("/account", {});
    turnTo(begin);
    showError(begin, message);
  }
}

/** @param {HTMLElement} view */
function turnTo(view) {
  for (const each of [begin, confirm, describe, review, ending]) each.hidden = each !== view;
  find("h2", HTMLElement, view).focus({ preventScroll: true });
  scrollTo(0, 0);
}
