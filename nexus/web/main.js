// Logging in, choosing the page, and keeping it up to date.
//
// A page is a function from its part of the address to `{ load, below, close }`. `load` gives the
// page's content as it is now, and is called again and again. `below` is an element that keeps
// itself up to date.

import { call, get, logIn, roleIn } from "./api.js";
import { h, update } from "./dom.js";
import { instancePage } from "./instance.js";
import { alarmsPage, quorumPage, sagasPage, tasksPage } from "./operator.js";
import { projectPage, projectsPage } from "./project.js";
import { rackPage } from "./rack.js";
import { attempt, button, field, form, heading, muted } from "./widgets.js";

const PAUSE_MS = 1000;

// With a tab's name, and whether that is for those with a role in the fleet.
const PAGES = {
  rack: [rackPage, "Rack", true],
  projects: [projectsPage, "Projects", false],
  tasks: [tasksPage, "Tasks", true],
  sagas: [sagasPage, "Sagas", true],
  quorum: [quorumPage, "Quorum", true],
  alarms: [alarmsPage, "Alarms", true],
  project: [projectPage],
  instance: [instancePage],
};

const [top, trouble, main] = ["top", "trouble", "page"].map((id) => document.getElementById(id));
let leave = () => {};

// Ends whatever is shown. The signal is aborted when what follows it is ended in turn.
function clear() {
  leave();
  const controller = new AbortController();
  leave = () => controller.abort();
  document.querySelector("dialog")?.close();
  main.replaceChildren();
  [trouble.textContent, main.className] = ["", ""];
  return controller.signal;
}

function showLogin() {
  clear();
  [top.hidden, main.className, document.title] = [true, "narrow", "Log in · Musher"];
  document.getElementById("notices").replaceChildren();
  const fields = [
    field("Name", { name: "username", autocomplete: "username", autocapitalize: "none", required: true }),
    field("Password", { name: "password", type: "password", autocomplete: "current-password", required: true }),
  ];
  const submit = ({ username, password }) => logIn(username, password).then(show);
  main.append(h("h1", null, "Log in to Musher"), form(fields, h("button", { class: "primary" }, "Log in"), submit));
  main.querySelector("input").focus();
}

function showTabs(user, current) {
  const tabs = Object.entries(PAGES).filter(([, [, name, forFleet]]) => name && (user.role || !forFleet));
  const link = ([key, [, name]]) => h("a", { href: `#/${key}`, "aria-current": key === current && "page" }, name);
  const logOut = () => attempt("log out", "Logged out", () => call("POST", "/v1/logout"));
  update(top,
    h("a", { class: "brand", href: "#/" }, h("img", { src: "/assets/icon.svg", alt: "" }), "Musher"),
    h("nav", { "aria-label": "Main" }, tabs.map(link)),
    muted(user.display_name),
    button("Log out", logOut));
  top.hidden = false;
}

// Calls `step` until `signal` is aborted: after each pause while the page is seen, and when asked to.
async function repeat(signal, step) {
  let [isDue, wake] = [false, () => {}];
  const hurry = () => {
    isDue = true;
    wake();
  };
  addEventListener("refresh", hurry, { signal });
  document.addEventListener("visibilitychange", hurry, { signal });
  while (!signal.aborted) {
    const began = performance.now();
    isDue = false;
    await step();
    if (isDue) continue;
    // A Nexus that is slow to answer is asked less often.
    const pause = Math.min(Math.max(PAUSE_MS, 3 * (performance.now() - began)), 10 * PAUSE_MS);
    await new Promise((resolve) => {
      wake = resolve;
      if (!document.hidden) setTimeout(resolve, pause);
    });
  }
}

function show() {
  const signal = clear();
  const [, name, argument] = location.hash.split("/");
  const content = h("div");
  let page;

  async function open() {
    const [me, role] = await Promise.all([get("/v1/me"), roleIn()]);
    if (signal.aborted) return null;
    const [user, key] = [{ ...me, role }, name || (role ? "rack" : "projects")];
    showTabs(user, PAGES[key]?.[1] ? key : "projects");
    const missing = () => ({ load: () => [heading("No such page")] });
    const opened = (Object.hasOwn(PAGES, key) ? PAGES[key][0] : missing)(argument, user);
    signal.addEventListener("abort", () => opened.close?.());
    main.append(content, opened.below ?? "");
    main.focus({ preventScroll: true });
    return opened;
  }

  repeat(signal, async () => {
    try {
      page ??= await open();
      const nodes = await page?.load();
      if (signal.aborted) return;
      update(content, nodes);
      trouble.textContent = "";
      if (page.below) page.below.hidden = false;
    } catch (error) {
      if (signal.aborted) return;
      if (error.status === 401) return showLogin();
      if (![400, 403, 404].includes(error.status)) {
        return update(trouble, `${error.message}. What is shown may be out of date.`);
      }
      update(content, heading(error.status === 403 ? "Not allowed" : "Not found"), h("p", null, error.message));
      if (page?.below) page.below.hidden = true;
    }
    document.title = `${content.querySelector("h1")?.textContent} · Musher`;
  });
}

addEventListener("hashchange", show);
show();
