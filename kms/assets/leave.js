// Posts the way back to the ASP. Without JavaScript, the signer presses its button.

const form = document.querySelector("form[data-at-once]");
if (form instanceof HTMLFormElement) form.submit();
