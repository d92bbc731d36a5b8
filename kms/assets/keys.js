// A holder's request to the SAM about one key.

import { fromBase64 } from "./envelope.js";
import { call, sealFor } from "./page.js";
import { approveWithPasskey } from "./passkey.js";
import { bindingOf, fromHex, keyRequest, sha256, toHex, withPasskey } from "./protocol.js";

/** @typedef {{ certificate: string, key_id: string, summary: Record<string, string>, not_after: string, status: string, is_chosen: boolean, passkey_id?: string }} Held */

/**
 * @param {Held} held
 * @param {{ username: string, purpose: string, secret: import("./envelope.js").Bytes, oldPin: string | null, text: string }} wish Its text is the new PIN, or the reason to revoke.
 * @param {{ session: string, ceremony: string, grant: object }} login
 * @param {import("./passkey.js").Made} [made] A passkey to bind.
 */
export async function manageKey(held, wish, { session, ceremony, grant }, made) {
  const certificateId = await idOf(held);
  const about = { session, ceremony, certificate_id: toHex(certificateId) };
  /** @type {import("./page.js").Challenge} */
  const sam = await call("portal/challenge", about);
  const [keyId, nonce] = [fromHex(held.key_id), fromHex(sam.nonce)];
  const asked = await keyRequest({ ...wish, certificateId, keyId, nonce });
  // One who has lost the passkey can still revoke.
  const needed = wish.purpose === "revoke" ? undefined : held.passkey_id;
  const assertion = await approveWithPasskey(needed, nonce, await bindingOf(wish.secret));
  const request = await sealFor(sam, withPasskey(asked, assertion, made?.passkey));
  await call("portal/manage", { ...about, grant, request, passkey_id: made?.id });
}

/** @param {Held} held */
export function idOf(held) {
  return sha256(fromBase64(held.certificate));
}
