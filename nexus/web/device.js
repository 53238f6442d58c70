// The page on which a user confirms the code of a client that is logging in.

import { call, logIn } from "./api.js";

const form = document.querySelector("form");
const outcome = document.getElementById("outcome");

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  outcome.textContent = "";
  try {
    const whoAmI = () => call("GET", "/v1/me").then((me) => me.id, () => null);
    const before = await whoAmI();
    await logIn(form.elements.username.value, form.elements.password.value);
    try {
      await call("POST", "/device/confirm", { user_code: form.elements.code.value });
    } finally {
      // Someone who is logged in to the console stays so, but never becomes someone else.
      if (before === null || before !== (await whoAmI())) await call("POST", "/v1/logout");
    }
    form.hidden = true;
    outcome.textContent = "Confirmed. You can go back to your terminal.";
  } catch (error) {
    outcome.textContent = `Not confirmed: ${error.message}`;
  }
});
