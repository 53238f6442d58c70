// The page on which a user confirms the code of a client that is logging in.

import { call, logIn } from "./api.js";

const form = document.querySelector("form");
const outcome = document.getElementById("outcome");

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  outcome.textContent = "";
  try {
    // Someone who is logged in to the console stays so.
    const hadSession = await call("GET", "/v1/me").then(() => true, () => false);
    await logIn(form.elements.username.value, form.elements.password.value);
    try {
      await call("POST", "/device/confirm", { user_code: form.elements.code.value });
    } finally {
      if (!hadSession) await call("POST", "/v1/logout");
    }
    form.hidden = true;
    outcome.textContent = "Confirmed. You can go back to your terminal.";
  } catch (error) {
    outcome.textContent = `Not confirmed: ${error.message}`;
  }
});
