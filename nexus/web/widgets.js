// The parts that several pages share.

import { page } from "./api.js";
import { h } from "./dom.js";
import { words } from "./format.js";

const NOTICE_MS = 6000;
const PAGE_LENGTH = 100;

const TONES = {
  running: "good",
  attached: "good",
  failed: "bad",
  faulted: "bad",
  stuck: "bad",
  stopped: "idle",
  detached: "idle",
  done: "idle",
};

// Any other state is a passing one.
export const toneOf = (state) => TONES[state] ?? "busy";

export const badge = (text, tone = toneOf(text)) => h("span", { class: `badge ${tone}` }, words(text));

export const muted = (text) => h("span", { class: "muted" }, text);

export const heading = (title, ...beside) =>
  h("div", { class: "heading" }, h("h1", null, title), beside);

export const section = (title, ...content) =>
  h("section", { "data-key": title }, h("h2", null, title), content);

// `columns` maps each heading to a function that gives its cell for an item.
export function table(items, columns, ifEmpty, keyOf = (item) => item.id) {
  if (!items.length) return h("p", { class: "empty" }, ifEmpty);
  const row = (item) =>
    h("tr", { "data-key": keyOf(item) }, Object.values(columns).map((cell) => h("td", null, cell(item))));
  const head = h("tr", null, Object.keys(columns).map((name) => h("th", { scope: "col" }, name)));
  return h("div", { class: "table" }, h("table", null, h("thead", null, head), h("tbody", null, items.map(row))));
}

export const facts = (pairs) =>
  h("dl", null, Object.entries(pairs).map(([name, value]) =>
    value && h("div", { "data-key": name }, h("dt", null, name), h("dd", null, value))));

// One that is not enabled keeps its place in the tab order, and so the focus stays where it was.
export const button = (text, onclick, { enabled = true, label, kind } = {}) =>
  h("button", {
    type: "button",
    class: kind,
    "data-key": text,
    "aria-label": label,
    "aria-disabled": !enabled && "true",
    onclick: enabled ? onclick : null,
  }, text);

// Asks for the page to be brought up to date now.
export const refresh = () => dispatchEvent(new Event("refresh"));

// A failure stays until it is dismissed, and anything else until the next notice at most.
export function notify(text, isFailure = false) {
  const notice = h("p", { class: isFailure ? "notice bad" : "notice" }, h("span", null, text));
  if (isFailure) notice.append(button("Dismiss", () => notice.remove()));
  else setTimeout(() => notice.remove(), NOTICE_MS);
  const notices = document.getElementById("notices");
  for (const old of notices.querySelectorAll(".notice:not(.bad)")) old.remove();
  notices.append(notice);
  if (notices.children.length > 4) notices.firstChild.remove();
}

// Runs a change, and says how it went.
export async function attempt(what, success, change) {
  try {
    await change();
    notify(success);
  } catch (error) {
    notify(`Could not ${what}: ${error.message}`, true);
  }
  refresh();
}

export const field = (label, attributes) => h("label", null, label, h("input", attributes));

// `options` are pairs of a value and its text.
export const choice = (label, name, options) =>
  h("label", null, label, h("select", { name }, options.map(([value, text]) => h("option", { value }, text))));

// A form that shows why `submit` failed, and keeps what was typed.
export function form(content, buttons, submit) {
  const failure = h("p", { class: "failure", role: "alert" });
  async function onsubmit(event) {
    event.preventDefault();
    if (element.ariaBusy) return;
    [element.ariaBusy, failure.textContent] = ["true", ""];
    try {
      await submit(Object.fromEntries(new FormData(element)));
    } catch (error) {
      failure.textContent = error.message;
    }
    element.ariaBusy = null;
  }
  const element = h("form", { method: "post", onsubmit }, content, failure, h("div", { class: "buttons" }, buttons));
  return element;
}

// A modal form. With `danger`, Enter alone cancels it.
export function dialog({ title, content, verb, danger, submit }) {
  // A double click asks twice.
  if (document.querySelector("dialog[open]")) return;
  const cancel = h("button", { type: "button", autofocus: danger, onclick: () => element.close() }, "Cancel");
  const go = h("button", { class: danger ? "primary danger" : "primary" }, verb);
  const body = form(content, [go, cancel], async (values) => {
    try {
      await submit(values);
    } catch (error) {
      if (element.open) throw error;
      notify(`${title}: ${error.message}`, true);
    }
    element.close();
    refresh();
  });
  const element = h("dialog", { "aria-label": title, onclose: () => element.remove() }, h("h2", null, title), body);
  document.body.append(element);
  element.showModal();
}

// A long list, a page at a time.
export class Pager {
  #tokens = [];
  #next = null;

  constructor(path) {
    this.path = path;
  }

  async load() {
    const token = this.#tokens.at(-1);
    const { items, next_page } = await page(this.path, PAGE_LENGTH, token);
    // The user may have turned the page meanwhile.
    this.#next = token === this.#tokens.at(-1) ? next_page : null;
    return items;
  }

  controls() {
    if (!this.#next && !this.#tokens.length) return null;
    const turn = (change) => () => {
      change();
      this.#next = null;
      refresh();
    };
    return h("nav", { class: "buttons", "aria-label": "Pages" },
      button("Previous", turn(() => this.#tokens.pop()), { enabled: this.#tokens.length > 0 }),
      button("Next", turn(() => this.#next && this.#tokens.push(this.#next)), { enabled: this.#next !== null }),
      muted(`Page ${this.#tokens.length + 1}`));
  }
}
