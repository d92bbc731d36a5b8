// Revokes all of an account's current certificates, with nothing but its revocation code.

import { manageKey } from "./keys.js";
import { logIn } from "./login.js";
import { Problem, activate, call, find, newSecret, readUsername } from "./page.js";
import { canonicalRevocationCode } from "./protocol.js";

const form = find("#revoke", HTMLFormElement);
const field = find("#revocation", HTMLInputElement);

activate(form, revokeAll);

async function revokeAll() {
  const [username, revocationCode] = [readUsername(), canonicalRevocationCode(field.value)];
  if (!revocationCode)
    throw new Problem("A revocation code has twenty letters and digits.", { field });
  // A grant revokes one key, so each takes a login.
  const logInOnce = async () => {
    const occasion = { username, purpose: "revoke", secret: newSecret() };
    const login = await logIn(occasion, { pin: null, code: { revocationCode } }).catch(
      (failure) => {
        if (!(failure instanceof Problem) || failure.details.kind !== "not_authenticated")
          throw failure;
        throw new Problem(
          "That username and revocation code were not accepted. Only your newest code works. Check both, or contact your certifying authority.",
          { field },
        );
      },
    );
    return { occasion, login };
  };

  /** @type {import("./keys.js").Held[]} */
  const all = await call("portal/certificates", { session: (await logInOnce()).login.session });
  const current = all.filter(({ status }) => status !== "revoked" && status !== "expired");
  // One that fails must not leave those behind it in force.
  const failures = [];
  for (const held of current) {
    try {
      const { occasion, login } = await logInOnce();
      await manageKey(held, { ...occasion, oldPin: null, text: "key-compromise" }, login);
    } catch (failure) {
      failures.push(failure);
    }
  }
  if (failures.length)
    throw new Problem(
      "Not every certificate could be revoked. Try again, and if it fails again, contact your certifying authority.",
    );

  form.reset();
  form.hidden = true;
  const outcome = find(current.length ? "#revoked" : "#nothing", HTMLElement);
  outcome.hidden = false;
  find("h2", HTMLElement, outcome).focus();
}
