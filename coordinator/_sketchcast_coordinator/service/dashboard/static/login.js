// The form that asks for the token.

import { logIn } from "./api.js";
import { $ } from "./dom.js";

export function setUpLogin(onSuccess) {
  $("#login").addEventListener("submit", async (event) => {
    event.preventDefault();
    try {
      await logIn($("#token").value.trim());
      $("#token").value = "";
      onSuccess();
    } catch (error) {
      $("#login-fault").textContent =
        error.status === 401 ? "That is not this cluster's token." : `Cannot open it: ${error.message}.`;
      $("#token").select();
    }
  });
}

export function showLogin(reason) {
  if (!$("#login").hidden && !reason) return;
  $("#login").hidden = false;
  $("main").hidden = $("#choices").hidden = true;
  $("#health").textContent = $("#network-name").textContent = "";
  $("#login-fault").textContent = reason;
  $("#token").focus();
}

export function hideLogin() {
  $("#login").hidden = true;
  $("main").hidden = $("#choices").hidden = false;
}
