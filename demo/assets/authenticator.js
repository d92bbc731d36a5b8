// Keeps the one-time code on the page current.

const shown = document.querySelector("#code");

async function refresh() {
  const response = await fetch(shown?.getAttribute("data-from") ?? "/code").catch(() => null);
  const code = response?.ok ? await response.text() : "The demo has stopped";
  // Rewriting the same text would undo a selection that is about to be copied.
  if (shown && shown.textContent !== code) shown.textContent = code;
}

if (shown) {
  setInterval(refresh, 2000);
  document.addEventListener("visibilitychange", refresh);
}
