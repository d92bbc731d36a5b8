// Passkeys: those that log in to the KYC service, and those that the SAM checks for one key.

import { fromBase64, toBase64 } from "./envelope.js";
import { Problem } from "./page.js";
import { keyPasskeyChallenge } from "./protocol.js";

/** @typedef {import("./envelope.js").Bytes} Bytes */
/** @typedef {{ id: string, passkey: import("./protocol.js").KeyPasskey }} Made */

/** Shorter than the life of a nonce. */
export const PASSKEY_TIMEOUT_MS = 100_000;
/** An approval lasts a minute from its nonce. */
export const APPROVAL_TIMEOUT_MS = 50_000;
const [ES256, RS256] = [-7, -257];

let hasMissed = false;

/**
 * @param {Bytes} challenge
 * @param {PublicKeyCredentialRpEntity} rp
 * @param {Bytes} id Another passkey of this site's with the same one is replaced.
 * @param {string} name
 */
export async function createPasskey(challenge, rp, id, name) {
  /** @type {PublicKeyCredentialCreationOptions} */
  const publicKey = {
    challenge,
    rp,
    user: { id, name, displayName: name },
    pubKeyCredParams: [ES256, RS256].map((alg) => ({ type: "public-key", alg })),
    authenticatorSelection: { residentKey: "required", userVerification: "required" },
    timeout: PASSKEY_TIMEOUT_MS,
  };
  const made = await navigator.credentials?.create({ publicKey }).catch(() => null);
  const response = made && made instanceof PublicKeyCredential && made.response;
  if (!response || !(response instanceof AuthenticatorAttestationResponse))
    throw new Problem(
      "No passkey was made. This device needs a screen lock, or a security key with a PIN. Set one up, and try again.",
    );
  return { id: made.rawId, response };
}

/**
 * @param {Omit<PublicKeyCredentialRequestOptions, "userVerification">} request
 * @returns {Promise<import("./protocol.js").Assertion | null>}
 */
export async function usePasskey(request) {
  const made = await navigator.credentials
    ?.get({ publicKey: { ...request, userVerification: "required" } })
    .catch(() => null);
  const response = made && made instanceof PublicKeyCredential && made.response;
  if (!response || !(response instanceof AuthenticatorAssertionResponse)) return null;
  return {
    clientData: new Uint8Array(response.clientDataJSON),
    authenticatorData: new Uint8Array(response.authenticatorData),
    signature: new Uint8Array(response.signature),
  };
}

/**
 * @param {string} username
 * @param {string} serial The certificate's.
 * @returns {Promise<Made>}
 */
export async function createKeyPasskey(username, serial) {
  const { hostname: domain, origin } = location;
  // Never the same user id twice, so that a request that fails cannot have replaced the one in use.
  const [challenge, user] = [32, 16].map((size) => crypto.getRandomValues(new Uint8Array(size)));
  const name = `${username} · eSign ${serial.slice(0, 8)}`;
  const { id, response } = await createPasskey(challenge, { id: domain, name: domain }, user, name);
  const key = toBase64(new Uint8Array(response.getPublicKey() ?? new ArrayBuffer(0)));
  return { id: toBase64(new Uint8Array(id)), passkey: { key, domain, origin } };
}

/**
 * Has a key's passkey approve one request, if the key has one.
 * @param {string | undefined} id As the KMS gave it.
 * @param {Bytes} nonce
 * @param {Bytes} subject An intent's digest, or a grant's binding.
 */
export async function approveWithPasskey(id, nonce, subject) {
  if (id === undefined) return undefined;
  // The KMS's id may be lost or out of date, so on a second try the device offers all that it has.
  const ids = id && !hasMissed ? [fromBase64(id)] : [];
  const assertion = await usePasskey({
    challenge: await keyPasskeyChallenge(nonce, subject),
    allowCredentials: ids.map((each) => ({ type: "public-key", id: each })),
    timeout: APPROVAL_TIMEOUT_MS,
  });
  hasMissed = !assertion;
  if (assertion) return assertion;
  throw new Problem(
    "This certificate needs its passkey, and that was not given. If you have lost the passkey, revoke the certificate in your portal and enrol a new one.",
  );
}
