// Whether a file is the one that a hash stands for. schemas/byte-ranges.json holds this to the Rust.

import { concat } from "./envelope.js";
import { sha256, toHex } from "./protocol.js";

/** @typedef {import("./envelope.js").Bytes} Bytes */

const KEY = new TextEncoder().encode("/ByteRange");
const [OPEN, CLOSE, ZERO, SPACE] = new TextEncoder().encode("<>0 ");

/**
 * As a whole, or as a PDF that lacks only its signature.
 * @param {Bytes} file
 * @param {string} hash
 */
export async function hasHash(file, hash) {
  const parts = aroundGap(file);
  if (parts && toHex(await sha256(concat(...parts))) === hash) return true;
  return toHex(await sha256(file)) === hash;
}

/**
 * One character for each byte.
 * @param {Bytes} file
 * @param {number} start
 * @param {number} end
 */
export function textIn(file, start, end) {
  return String.fromCharCode(...file.subarray(Math.max(start, 0), end));
}

/**
 * What the last byte range covers, if that is all but a signature's value which is still blank.
 * @param {Bytes} file
 */
function aroundGap(file) {
  let at = file.length - KEY.length;
  while (at >= 0 && !(file[at] === KEY[0] && KEY.every((byte, n) => file[at + n] === byte))) at--;
  const list = /^\/ByteRange\s*\[\s*0+\s+(\d+)\s+(\d+)\s+(\d+)\s*\]/.exec(
    textIn(file, at, at + 210),
  );
  if (!list) return null;
  const [start, end, rest] = list.slice(1).map(Number);
  const isOwnGap =
    start < end &&
    end + rest === file.length &&
    /\/Contents\s*$/.test(textIn(file, start - 200, start)) &&
    file[start] === OPEN &&
    file[end - 1] === CLOSE &&
    file.subarray(start + 1, end - 1).every((byte) => byte === ZERO || byte === SPACE);
  return isOwnGap ? [file.subarray(0, start), file.subarray(end)] : null;
}
