// What the pages share: reading fields, calling the KMS, showing errors.

import { seal } from "./envelope.js";
import { canonicalCode, canonicalUsername, fromHex, judgePin } from "./protocol.js";
import { language, t } from "./words.js";

/** @typedef {{ nonce: string, encryption_key: { body: string } }} Challenge */

/** Longer than the KMS waits for a new RSA key, and enough for a part of an upload on a poor line. */
const CALL_PATIENCE_MS = 120_000;
const LEAVING_PATIENCE_MS = 20_000;
const UNREACHABLE = "The service cannot be reached. Check your connection and try again.";

const WEAKNESSES = {
  short: "A PIN needs at least six characters.",
  long: "A PIN has at most 64 characters.",
  control: "A PIN cannot hold tabs or other control characters. Choose another.",
  run: "A PIN cannot hold a run of four, like 1234 or dcba. Choose another.",
  repeat: "A PIN cannot be repetitive, like 111111, 121212 or 112233. Choose another.",
};

document.querySelector(".unready")?.remove();

/** Something that the signer can read and act on. */
export class Problem extends Error {
  /**
   * @param {string} message
   * @param {{ kind?: string, isFinal?: boolean, attempts_left?: number | null, grant?: object, field?: HTMLElement | null }} details
   */
  constructor(message, details = {}) {
    super(message);
    this.details = details;
  }
}

/**
 * @template {Element} T
 * @param {string} selector
 * @param {new () => T} type
 * @param {ParentNode} parent
 * @returns {T}
 */
export function find(selector, type, parent = document) {
  const element = parent.querySelector(selector);
  if (element instanceof type) return element;
  throw new Error(`the page has no ${selector}`);
}

export function readUsername(selector = "#username") {
  const field = find(selector, HTMLInputElement);
  const username = canonicalUsername(field.value);
  if (username) return username;
  throw new Problem("A username has 3 to 64 letters, digits, dots, hyphens or underscores.", {
    field,
  });
}

export function readCode(selector = "#code") {
  const field = find(selector, HTMLInputElement);
  const code = canonicalCode(field.value);
  if (code) return code;
  throw new Problem("The one-time code has six digits.", { field });
}

/** One that passes the policy, and was typed twice. */
export function readNewPin() {
  const [first, again] = [find("#pin", HTMLInputElement), find("#pin-again", HTMLInputElement)];
  const verdict = judgePin(first.value);
  if (verdict !== "ok") throw new Problem(WEAKNESSES[verdict], { field: first });
  if (first.value.normalize("NFKC") !== again.value.normalize("NFKC"))
    throw new Problem("The two PINs differ. Type them again.", { field: again });
  return first.value;
}

/** Ties this page's two envelopes together. It leaves the page only inside them. */
export function newSecret() {
  return crypto.getRandomValues(new Uint8Array(32));
}

/**
 * @param {Challenge} challenge
 * @param {import("./protocol.js").Credential} credential
 */
export function sealFor(challenge, credential) {
  const recipient = JSON.parse(atob(challenge.encryption_key.body));
  return seal(recipient, credential.info, fromHex(challenge.nonce), credential.plaintext);
}

/**
 * @template Reply
 * @param {string} operation
 * @param {object} request
 * @returns {Promise<Reply>}
 */
export async function call(operation, request) {
  const waiting = new AbortController();
  const timer = setTimeout(() => waiting.abort(), CALL_PATIENCE_MS);
  const options = {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(request),
    signal: waiting.signal,
  };
  const response = await fetch(`/signer/1/${operation}`, options).catch(() => null);
  const body = await response?.json().catch(() => null);
  clearTimeout(timer);
  if (response?.ok && body) return body;
  // A proxy on the way may answer in JSON of its own.
  throw body?.kind && body.message ? new Problem(body.message, body) : new Problem(UNREACHABLE);
}

/**
 * What `remember` kept in this tab.
 * @param {string} name
 */
export function recall(name) {
  try {
    return sessionStorage.getItem(name);
  } catch {
    return null;
  }
}

/**
 * A browser that blocks cookies refuses this too.
 * @param {string} name
 * @param {string | null} value With null, it is forgotten.
 * @returns {boolean} Whether the browser allowed it.
 */
export function remember(name, value) {
  try {
    if (value === null) sessionStorage.removeItem(name);
    else sessionStorage.setItem(name, value);
    return true;
  } catch {
    return false;
  }
}

/**
 * Leaves no step behind for the Back button.
 * @param {string} path
 * @param {Record<string, string>} fields
 * @returns {Promise<never>} It keeps the form disabled, and fails if the next page never comes.
 */
export function goTo(path, fields) {
  location.replace(`${path}?${new URLSearchParams({ ...fields, lang: language })}`);
  return new Promise((_, fail) =>
    setTimeout(() => fail(new Problem(UNREACHABLE)), LEAVING_PATIENCE_MS),
  );
}

/**
 * Enables a form, and runs its two actions one at a time.
 * @param {HTMLFormElement} form
 * @param {() => Promise<void>} submit
 * @param {() => Promise<void>} [cancel]
 */
export function activate(form, submit, cancel) {
  const fields = find("fieldset", HTMLFieldSetElement, form);
  if (!isSecureContext) {
    showError(
      form,
      "This page must be opened over HTTPS, so that it can encrypt your PIN. Open it again with https:// at the start of its address.",
    );
    return;
  }
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    perform(form, submit);
  });
  if (cancel) {
    const button = find(".actions button[type=button]", HTMLButtonElement, form);
    button.addEventListener("click", async () => {
      await perform(form, cancel);
      if (document.activeElement === document.body) button.focus();
    });
  }
  fields.disabled = false;
}

/**
 * Keeps the form disabled while the action runs, and shows its failure.
 * @param {HTMLFormElement} form
 * @param {() => Promise<void>} action
 */
export async function perform(form, action) {
  const fields = find("fieldset", HTMLFieldSetElement, form);
  showError(form, "");
  fields.disabled = true;
  form.setAttribute("aria-busy", "true");
  let failure = null;
  try {
    await action();
  } catch (error) {
    failure = asProblem(error);
  }
  fields.disabled = false;
  form.removeAttribute("aria-busy");
  if (failure) report(form, failure);
}

/**
 * Asks the question that the page has in this dialog. Escape means no.
 * @param {string} selector
 * @returns {Promise<boolean>}
 */
export function confirmed(selector) {
  const dialog = find(selector, HTMLDialogElement);
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) =>
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }),
  );
}

/** @param {string} template */
export function copyOf(template) {
  return document.importNode(
    find("*", HTMLElement, find(template, HTMLTemplateElement).content),
    true,
  );
}

/**
 * Shows and enables those of the form's parts whose `data-for` has one of these words.
 * @param {HTMLFormElement} form
 * @param {...string} words
 */
export function showParts(form, ...words) {
  for (const part of form.querySelectorAll("fieldset")) {
    const own = part.dataset.for?.split(" ");
    if (own) part.hidden = part.disabled = !words.some((word) => own.includes(word));
  }
}

/**
 * @param {HTMLElement} form
 * @param {string} message
 */
export function showError(form, message) {
  find(".error", HTMLElement, form).textContent = t(message);
  for (const field of form.querySelectorAll("[aria-invalid]"))
    field.removeAttribute("aria-invalid");
}

/** @param {unknown} failure */
export function asProblem(failure) {
  if (failure instanceof Problem) return failure;
  return new Problem(
    "Something went wrong in this browser. Check what you typed, or reload the page.",
  );
}

/**
 * @param {HTMLFormElement} form
 * @param {Problem} problem
 */
function report(form, problem) {
  showError(form, problem.message);
  const { field, kind } = problem.details;
  field?.setAttribute("aria-invalid", "true");
  const secrets = [...form.querySelectorAll("input")].filter(
    (input) =>
      !input.matches(":disabled") && (input.type === "password" || input.id.endsWith("code")),
  );
  // A wrong PIN leaves a code good, so that stays for another try.
  for (const input of secrets)
    if (kind === "not_authenticated" && input.type === "password") input.value = "";
  (field ?? secrets[0])?.focus();
}
