// The pages' JavaScript against the vectors that the Rust also passes.

import assert from "node:assert/strict";
import { createHash, webcrypto } from "node:crypto";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { seal } from "../../kms/assets/envelope.js";
import * as protocol from "../../kms/assets/protocol.js";
import { hasHash } from "../../kms/assets/ranges.js";

globalThis.crypto ??= webcrypto;
const { fromHex } = protocol;
const vectors = JSON.parse(readFileSync(new URL("../../schemas/vectors.json", import.meta.url)));

function cases(kind) {
  assert.ok(vectors[kind].length > 0);
  return vectors[kind];
}

async function checkEnvelope(vector, { info, plaintext }) {
  assert.equal(Buffer.from(plaintext).toString("base64"), vector.plaintext);
  const point = Buffer.from(vector.ephemeral.point, "base64");
  const jwk = {
    kty: "EC",
    crv: "P-256",
    x: point.subarray(1, 33).toString("base64url"),
    y: point.subarray(33).toString("base64url"),
    d: Buffer.from(vector.ephemeral.private, "base64").toString("base64url"),
  };
  const curve = { name: "ECDH", namedCurve: "P-256" };
  const pair = {
    publicKey: await crypto.subtle.importKey("raw", point, curve, true, []),
    privateKey: await crypto.subtle.importKey("jwk", jwk, curve, false, ["deriveBits"]),
  };
  const seed = vector.seed && fromHex(vector.seed);
  assert.equal(
    await seal(vector.recipient, info, fromHex(vector.nonce), plaintext, pair, seed),
    vector.envelope,
  );
}

test("usernames have one spelling", () => {
  for (const { typed, canonical } of cases("usernames"))
    assert.equal(protocol.canonicalUsername(typed), canonical, typed);
});

test("the PIN policy gives the SAM's verdicts", () => {
  for (const { pin, verdict } of cases("pin_policy"))
    assert.equal(protocol.judgePin(pin), verdict, pin);
});

test("KYC logins", async () => {
  for (const vector of cases("kyc_logins")) {
    const code = protocol.canonicalCode(vector.otp);
    const login = { ...vector, code, secret: fromHex(vector.secret), nonce: fromHex(vector.nonce) };
    await checkEnvelope(vector, await protocol.kycLogin(login));
  }
});

test("new PINs", async () => {
  for (const vector of cases("new_pins")) {
    const choice = {
      ...vector,
      secret: fromHex(vector.secret),
      certificateId: fromHex(vector.certificate_id),
    };
    await checkEnvelope(vector, protocol.newPin(choice));
  }
});

test("PIN proofs", async () => {
  for (const vector of cases("pin_proofs")) {
    const [secret, keyId, nonce] = [vector.secret, vector.key_id, vector.nonce].map(fromHex);
    await checkEnvelope(vector, await protocol.pinProof({ ...vector, secret, keyId, nonce }));
  }
});

test("key requests and new KYC PINs", async () => {
  for (const vector of cases("key_requests")) {
    const [secret, certificateId, keyId, nonce] = [
      vector.secret,
      vector.certificate_id,
      vector.key_id,
      vector.nonce,
    ].map(fromHex);
    const request = { ...vector, secret, certificateId, keyId, nonce, oldPin: vector.old_pin };
    await checkEnvelope(vector, await protocol.keyRequest(request));
  }
  for (const vector of cases("new_kyc_pins"))
    await checkEnvelope(vector, protocol.newKycPin({ ...vector, secret: fromHex(vector.secret) }));
});

test("only a blank signature's own gap may be left out of a file", async () => {
  const all = JSON.parse(readFileSync(new URL("../../schemas/byte-ranges.json", import.meta.url)));
  assert.ok(all.length > 8);
  for (const { what, file, signed, is_checked } of all) {
    const hash = createHash("sha256").update(signed).digest("hex");
    assert.equal(await hasHash(new TextEncoder().encode(file), hash), is_checked, what);
  }
});
