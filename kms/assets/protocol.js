// Credentials as docs/protocol.md defines them. schemas/vectors.json holds this to the Rust.

import { concat, hmac, toBase64, uint32 } from "./envelope.js";

/** @typedef {import("./envelope.js").Bytes} Bytes */
/** @typedef {{ info: string, plaintext: Bytes }} Credential */
/** @typedef {{ id: number, hash: string, signature_type: string }} Document */
/**
 * @typedef {object} Intent
 * @property {string} username
 * @property {string} certificate_id
 * @property {string} asp
 * @property {string} txn
 * @property {string} res_code
 * @property {Document[]} documents
 */

/** @typedef {{ clientData: Bytes, authenticatorData: Bytes, signature: Bytes }} Assertion */
/** @typedef {{ key: string, domain: string, origin: string }} KeyPasskey */

const BLOCK_BYTES = 512;
const CONSENT = "I hereby authorize this KYC Information authentication.";

/**
 * @param {string} text
 * @returns {Bytes}
 */
export function fromHex(text) {
  return Uint8Array.from(text.match(/../g) ?? [], (pair) => parseInt(pair, 16));
}

/** @param {Bytes} bytes */
export function toHex(bytes) {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/**
 * @param {Bytes} bytes
 * @returns {Promise<Bytes>}
 */
export async function sha256(bytes) {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
}

/**
 * @param {string} typed
 * @returns {string | null} The one spelling of a username, or null if it is not one.
 */
export function canonicalUsername(typed) {
  const name = typed.normalize("NFKC").trim().toLowerCase();
  return /^[a-z0-9._-]{3,64}$/.test(name) ? name : null;
}

/**
 * @param {string} typed
 * @returns {string | null} Six digits, or null.
 */
export function canonicalCode(typed) {
  const code = typed.replace(/\s/g, "");
  return /^[0-9]{6}$/.test(code) ? code : null;
}

/**
 * The policy for a new PIN. The SAM applies it again.
 * @param {string} typed
 * @returns {"ok" | "short" | "long" | "control" | "run" | "repeat"}
 */
export function judgePin(typed) {
  const pin = typed.normalize("NFKC");
  const points = Array.from(pin, (character) => character.codePointAt(0) ?? 0);
  /** @param {number} step */
  const hasFourStepping = (step) =>
    points.some((first, at) => [1, 2, 3].every((n) => points[at + n] === first + n * step));
  /** @param {number} period */
  const hasPeriod = (period) => points.slice(period).every((point, at) => point === points[at]);
  const isPeriodic = points.some(
    (_, period) => period >= 1 && 2 * period <= points.length && hasPeriod(period),
  );
  const stutters = points.every(
    (point, at) => point === points[at - 1] || point === points[at + 1],
  );

  if (points.length > 64) return "long";
  if (points.length < 6) return "short";
  if (/\p{Cc}/u.test(pin)) return "control";
  if (hasFourStepping(1) || hasFourStepping(-1)) return "run";
  return hasFourStepping(0) || isPeriodic || stutters ? "repeat" : "ok";
}

/**
 * Case, spaces and dashes make no difference, and O, I and L are read as digits.
 * @param {string} typed
 */
export function canonicalRevocationCode(typed) {
  const letters = typed
    .normalize("NFKC")
    .replace(/[\s\u2010-\u2015-]/g, "")
    .toUpperCase();
  const code = letters.replace(/O/g, "0").replace(/[IL]/g, "1");
  return /^[0-9A-TV-Z]{20}$/.test(code) ? code : null;
}

/**
 * @typedef {object} Login
 * @property {string} username
 * @property {string} purpose
 * @property {Bytes} secret
 * @property {string | null} pin
 * @property {Bytes} nonce
 * @property {Bytes} [intent] The digest of what a one-time signature is to sign.
 */

/**
 * For the KYC service. Only one that stands in front of another provider gets the PIN's hash.
 * @param {Login & { code: string | Assertion | { revocationCode: string }, isUpstream?: boolean }} login
 * @returns {Promise<Credential>}
 */
export async function kycLogin({
  username,
  purpose,
  secret,
  pin,
  code,
  nonce,
  intent,
  isUpstream,
}) {
  const binding = await bindingOf(secret);
  const proof =
    pin === null
      ? ""
      : await prove(pin, concat(username), "muhar/1 kyc pin", concat(nonce, binding));
  const second =
    typeof code === "string"
      ? code
      : "revocationCode" in code
        ? join("revocation-code", code.revocationCode, "", "")
        : join("passkey", code.signature, code.clientData, code.authenticatorData);
  const pinHash = pin !== null && isUpstream ? await sha256(concat(pin.normalize("NFKC"))) : "";
  return padded(
    "muhar/1 kyc login",
    join(username, purpose, secret, proof, second, intent ?? "", pinHash),
  );
}

/**
 * What a passkey signs, so that its assertion is good for this login and no other.
 * @param {Login} login
 */
export async function passkeyChallenge({ username, purpose, secret, nonce, intent }) {
  const fields = join(
    "muhar/1 login reference",
    username,
    purpose,
    nonce,
    await bindingOf(secret),
    intent ?? "",
  );
  return sha256(concat(toHex(await sha256(fields)), "|", CONSENT));
}

/**
 * For the KYC service: one step in opening or managing an account.
 * @param {{ username: string, secret: Bytes, replyKey: Bytes, task: object, file?: Bytes }} request
 * @returns {Credential}
 */
export function errand({ username, secret, replyKey, task, file }) {
  return padded(
    "muhar/1 errand",
    join(username, secret, replyKey, JSON.stringify(task), file ?? ""),
  );
}

/**
 * For the SAM: accepts a certificate and sets its PIN.
 * @param {{ username: string, secret: Bytes, certificateId: Bytes, pin: string }} choice
 * @returns {Credential}
 */
export function newPin({ username, secret, certificateId, pin }) {
  return padded("muhar/1 new pin", join(username, secret, certificateId, pin.normalize("NFKC")));
}

/** @param {Intent} intent */
export function intentDigest(intent) {
  const documents = intent.documents.flatMap((each) => [
    Uint8Array.of(each.id),
    fromHex(each.hash),
    each.signature_type,
  ]);
  const { username, certificate_id, asp, txn, res_code } = intent;
  return sha256(
    join(
      "muhar/1 intent",
      username,
      fromHex(certificate_id),
      asp,
      txn,
      fromHex(res_code),
      ...documents,
    ),
  );
}

/**
 * For the SAM: approves exactly this intent.
 * @param {{ intent: Intent, secret: Bytes, keyId: Bytes, pin: string, nonce: Bytes }} approval
 * @returns {Promise<Credential>}
 */
export async function pinProof({ intent, secret, keyId, pin, nonce }) {
  const digest = await intentDigest(intent);
  const proof = await prove(pin, keyId, "muhar/1 certificate pin", concat(nonce, digest));
  return padded("muhar/1 pin proof", join(secret, digest, proof));
}

/**
 * For the SAM. The text is the new PIN, or the reason for revoking. A reset and a revocation have no old PIN.
 * @param {{ username: string, purpose: string, secret: Bytes, certificateId: Bytes, keyId: Bytes, oldPin: string | null, text: string, nonce: Bytes }} request
 * @returns {Promise<Credential>}
 */
export async function keyRequest({
  username,
  purpose,
  secret,
  certificateId,
  keyId,
  oldPin,
  text,
  nonce,
}) {
  const message = concat(nonce, await bindingOf(secret));
  const proof =
    oldPin === null ? "" : await prove(oldPin, keyId, "muhar/1 certificate pin", message);
  return padded(
    "muhar/1 key request",
    join(username, purpose, secret, certificateId, proof, text.normalize("NFKC")),
  );
}

/**
 * For the KYC service, beside a login with the same secret.
 * @param {{ secret: Bytes, pin: string }} choice
 * @returns {Credential}
 */
export function newKycPin({ secret, pin }) {
  return padded("muhar/1 new kyc pin", join(secret, pin.normalize("NFKC")));
}

/**
 * What a key's passkey signs.
 * @param {Bytes} nonce
 * @param {Bytes} subject An intent's digest, or a grant's binding.
 */
export function keyPasskeyChallenge(nonce, subject) {
  return sha256(join("muhar/1 passkey", nonce, subject));
}

/**
 * For the SAM: adds the assertion of the key's passkey, or a passkey to bind, after the credential.
 * @param {Credential} credential
 * @param {Assertion} [made]
 * @param {KeyPasskey} [passkey]
 * @returns {Credential}
 */
export function withPasskey({ info, plaintext }, made, passkey) {
  if (!made && !passkey) return { info, plaintext };
  const assertion = made && {
    client_data: toBase64(made.clientData),
    authenticator_data: toBase64(made.authenticatorData),
    signature: toBase64(made.signature),
  };
  return padded(info, concat(plaintext, join(JSON.stringify({ assertion, new: passkey }))));
}

/** @param {Bytes} secret */
export function bindingOf(secret) {
  return sha256(join("muhar/1 binding", secret));
}

/**
 * HMAC of the message under the PIN's verifier, which is HKDF-SHA256 of the PIN.
 * @param {string} pin
 * @param {Bytes} salt
 * @param {string} info
 * @param {Bytes} message
 */
async function prove(pin, salt, info, message) {
  const extracted = await hmac(salt, concat(pin.normalize("NFKC")));
  return hmac(await hmac(extracted, concat(info, Uint8Array.of(1))), message);
}

/**
 * Each field after its length.
 * @param {...(Bytes | string)} fields
 */
function join(...fields) {
  return concat(
    ...fields.map((field) => concat(field)).flatMap((bytes) => [uint32(bytes.length), bytes]),
  );
}

/**
 * @param {string} info
 * @param {Bytes} fields
 * @returns {Credential}
 */
function padded(info, fields) {
  const plaintext = new Uint8Array(Math.ceil(fields.length / BLOCK_BYTES) * BLOCK_BYTES);
  plaintext.set(fields);
  return { info, plaintext };
}
