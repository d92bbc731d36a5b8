// A document on the signing page. It is fetched or picked, checked against its hash, and offered
// to the browser's own viewer. None of it is sent anywhere.

import { find } from "./page.js";
import { hasHash, textIn } from "./ranges.js";
import { t } from "./words.js";

/** @typedef {import("./envelope.js").Bytes} Bytes */
/** @typedef {"checking" | "checked" | "unchecked" | "different"} State */

const MAX_BYTES = 256 << 20;
/** For the next part of a document. */
const PATIENCE_MS = 30_000;
const LABELS = {
  checking: "Checking…",
  checked: "Checked",
  unchecked: "Not checked",
  different: "Different",
};
const TOO_LARGE =
  "It is over 256 MB, which is too large to check here. Ask the sender for a smaller one.";

export class Row {
  /** @type {State} */
  state = "checking";

  /**
   * @param {HTMLElement} item
   * @param {boolean} isRequired Whether only a checked document may be signed.
   */
  constructor(item, isRequired) {
    this.item = item;
    this.isRequired = isRequired;
    this.tick = find("[type=checkbox]", HTMLInputElement, item);
    this.document = {
      id: Number(item.dataset.id),
      hash: find("code", HTMLElement, item).textContent ?? "",
      signature_type: item.dataset.type ?? "",
    };
    const picker = find("[type=file]", HTMLInputElement, item);
    picker.addEventListener("change", async () => {
      const [file] = picker.files ?? [];
      if (file) await this.pick(file);
      picker.value = "";
    });
    find(".pick", HTMLButtonElement, item).addEventListener("click", () => picker.click());
    this.show("checking", "");
  }

  async fetch() {
    const { source } = this.item.dataset;
    const advice = this.isRequired
      ? "It can be signed only once it is checked. Get the file from its sender, and choose it here."
      : "This page could not get the file. Choose your copy to check it, or sign on its sender's word.";
    try {
      if (!source) return this.show("unchecked", advice);
      const file = await download(source);
      if (!file) return this.show("unchecked", TOO_LARGE);
      await this.judge(
        file,
        "The sender's file is not what you are asked to sign. Do not sign it. Tell the sender.",
      );
    } catch {
      this.show("unchecked", advice);
    }
  }

  /** @param {File} file */
  async pick(file) {
    const before = this.state;
    if (file.size > MAX_BYTES) return this.show(before, TOO_LARGE);
    try {
      const bytes = new Uint8Array(await file.arrayBuffer());
      await this.judge(
        bytes,
        "That file is not what you are asked to sign. Choose the one that the sender prepared for signing, or ask the sender.",
      );
    } catch {
      this.show(before, "That file could not be read. Choose it again.");
    }
  }

  /**
   * @param {Bytes} file
   * @param {string} ifDifferent
   */
  async judge(file, ifDifferent) {
    const wasDifferent = this.state === "different";
    if (await hasHash(file, this.document.hash)) {
      const [view, type] = [find(".view", HTMLAnchorElement, this.item), harmlessType(file)];
      view.href = URL.createObjectURL(
        new Blob([file], { type: type ?? "application/octet-stream" }),
      );
      if (!type) view.download = find("bdi", HTMLElement, this.item).textContent ?? "";
      this.tick.checked ||= wasDifferent;
      this.show("checked", "");
    } else {
      this.tick.checked = false;
      this.show("different", ifDifferent);
    }
    this.tick.dispatchEvent(new Event("change", { bubbles: true }));
  }

  /**
   * @param {State} state
   * @param {string} advice
   */
  show(state, advice) {
    this.state = state;
    Object.assign(find(".badge", HTMLElement, this.item), {
      textContent: t(LABELS[state]),
      className: `badge ${state}`,
      hidden: false,
    });
    find(".advice", HTMLElement, this.item).textContent = t(advice);
    for (const part of this.item.querySelectorAll("[data-when]"))
      part.toggleAttribute("hidden", !part.getAttribute("data-when")?.split(" ").includes(state));
  }
}

/**
 * With no cookie and no referrer. The page's policy keeps it, and any redirect, to the ASP's origins.
 * @param {string} url
 * @returns {Promise<Bytes | null>} Null if it is too large.
 */
async function download(url) {
  const waiting = new AbortController();
  const allowTime = () => setTimeout(() => waiting.abort(), PATIENCE_MS);
  let timer = allowTime();
  try {
    const response = await fetch(url, {
      credentials: "omit",
      referrerPolicy: "no-referrer",
      cache: "no-store",
      signal: waiting.signal,
    });
    if (!response.ok || !response.body) throw new Error(response.statusText);
    if (Number(response.headers.get("content-length")) > MAX_BYTES) return null;
    const reader = response.body.getReader();
    /** @type {Bytes[]} */
    const parts = [];
    for (let length = 0; length <= MAX_BYTES;) {
      const { value } = await reader.read();
      if (!value) return new Uint8Array(await new Blob(parts).arrayBuffer());
      parts.push(value);
      length += value.length;
      clearTimeout(timer);
      timer = allowTime();
    }
    return null;
  } finally {
    clearTimeout(timer);
    waiting.abort();
  }
}

/**
 * A blob has this page's origin, so its type is never the server's word, and never one that can run.
 * @param {Bytes} file
 * @returns {string | null} Null for a file that can only be saved.
 */
function harmlessType(file) {
  const start = textIn(file, 0, 1029);
  if (start.includes("%PDF-")) return "application/pdf";
  if (start.startsWith("\x89PNG")) return "image/png";
  if (start.startsWith("\xff\xd8\xff")) return "image/jpeg";
  try {
    const text = new TextDecoder("utf-8", { fatal: true }).decode(file);
    return text.includes("\0") ? null : "text/plain;charset=utf-8";
  } catch {
    return null;
  }
}
