// What the enrolment and signing pages share: reading fields, calling the KMS, showing errors.

import { seal } from "./envelope.js";
import { canonicalCode, canonicalUsername, fromHex } from "./protocol.js";

/** @typedef {{ nonce: string, encryption_key: { body: string } }} Challenge */

/** Something that the signer can read and act on. */
export class Problem extends Error {
  /**
   * @param {string} message
   * @param {{ kind?: string, attempts_left?: number | null, field?: HTMLInputElement }} details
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

export function readUsername() {
  const field = find("#username", HTMLInputElement);
  const username = canonicalUsername(field.value);
  if (username) return username;
  throw new Problem("A username has 3 to 64 letters, digits, dots, hyphens or underscores.", {
    field,
  });
}

export function readCode() {
  const field = find("#code", HTMLInputElement);
  const code = canonicalCode(field.value);
  if (code) return code;
  throw new Problem("The one-time code has six digits.", { field });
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
  const options = {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(request),
  };
  const response = await fetch(`/signer/1/${operation}`, options).catch(() => null);
  const body = await response?.json().catch(() => null);
  if (!body)
    throw new Problem("The service cannot be reached. Check your connection and try again.");
  if (!response?.ok) throw new Problem(body.message, body);
  return body;
}

/**
 * Leaves no step behind for the Back button.
 * @param {string} path
 * @param {Record<string, string>} fields
 * @returns {Promise<never>} It stays pending, so that the form stays disabled.
 */
export function goTo(path, fields) {
  location.replace(`${path}?${new URLSearchParams(fields)}`);
  return new Promise(() => {});
}

/**
 * Enables a form, and runs its two actions one at a time.
 * @param {HTMLFormElement} form
 * @param {() => Promise<void>} submit
 * @param {() => Promise<void>} cancel
 */
export function activate(form, submit, cancel) {
  const fields = find("fieldset", HTMLFieldSetElement, form);
  if (!isSecureContext) {
    showError(form, "This page must be opened over HTTPS, so that it can encrypt your PIN.");
    return;
  }
  /** @param {() => Promise<void>} action */
  const run = async (action) => {
    showError(form, "");
    fields.disabled = true;
    form.setAttribute("aria-busy", "true");
    const failure = await action().then(
      () => null,
      (/** @type {unknown} */ error) => error,
    );
    fields.disabled = false;
    form.removeAttribute("aria-busy");
    if (failure) report(form, failure);
  };
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    run(submit);
  });
  find("button[type=button]", HTMLButtonElement, form).addEventListener("click", () => run(cancel));
  fields.disabled = false;
}

/**
 * @param {HTMLFormElement} form
 * @param {string} message
 */
export function showError(form, message) {
  find(".error", HTMLElement, form).textContent = message;
  for (const field of form.querySelectorAll("[aria-invalid]"))
    field.removeAttribute("aria-invalid");
}

/**
 * @param {HTMLFormElement} form
 * @param {unknown} failure
 */
function report(form, failure) {
  const problem =
    failure instanceof Problem
      ? failure
      : new Problem(
          "Something went wrong in this browser. Check what you typed, or reload the page.",
        );
  showError(form, problem.message);
  const { field, kind } = problem.details;
  field?.setAttribute("aria-invalid", "true");
  const secrets = [...form.querySelectorAll("input")].filter(
    (input) => input.type === "password" || input.id === "code",
  );
  if (kind === "not_authenticated") for (const input of secrets) input.value = "";
  (field ?? secrets[0]).focus();
}
