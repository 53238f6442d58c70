// An instance's serial console. Any viewer may read it. Typing takes a connection, which is
// recorded in the audit trail, and so is opened only when it is asked for.

import { get, url } from "./api.js";
import { h, update } from "./dom.js";
import { Screen } from "./screen.js";
import { button, muted, notify } from "./widgets.js";

const BACKLOG_BYTES = 64 * 1024;
const MESSAGE_BYTES = 4096;

const KEYS = {
  Enter: "\r",
  Backspace: "\x7f",
  Tab: "\t",
  Escape: "\x1b",
  ArrowUp: "\x1b[A",
  ArrowDown: "\x1b[B",
  ArrowRight: "\x1b[C",
  ArrowLeft: "\x1b[D",
  Home: "\x1b[H",
  End: "\x1b[F",
  Delete: "\x1b[3~",
  PageUp: "\x1b[5~",
  PageDown: "\x1b[6~",
};

// What a key sends to the guest, or undefined if it is left to the browser.
function sequenceOf({ key, ctrlKey, altKey, metaKey, shiftKey }) {
  if (metaKey || (shiftKey && (ctrlKey || key === "Tab"))) return undefined;
  if (ctrlKey && !altKey) {
    const isClipboard = key === "v" || (key === "c" && !getSelection().isCollapsed);
    return /^[a-z[\\]$/.test(key) && !isClipboard ? String.fromCharCode(key.charCodeAt(0) & 31) : undefined;
  }
  return [...key].length === 1 ? key : KEYS[key];
}

export class SerialConsole {
  #screen = new Screen();
  #bar = h("div", { class: "buttons" });
  #view = h("pre", { class: "serial", tabindex: 0, role: "log", "aria-live": "off", "aria-label": "Serial console" });
  #vmm = null;
  #mayType = false;
  #socket = null;
  // Where the screen's content ends. It is replaced whenever the screen's source changes.
  #reading = { offset: null, busy: false };
  #trouble = "";

  element = h("section", { hidden: true }, h("div", { class: "heading" }, h("h2", null, "Serial console"), this.#bar), this.#view);

  constructor(id) {
    this.path = url`/v1/instances/${id}/serial-console`;
    this.#view.onkeydown = (event) => this.#press(event);
    this.#view.onpaste = (event) => this.#send(event.clipboardData.getData("text").replace(/\r?\n/g, "\r"));
  }

  // Catches up with the guest. What a guest that has ended last showed stays on the screen.
  follow(vmm, mayType) {
    if (vmm !== this.#vmm) this.#reading = { offset: null, busy: false };
    [this.#vmm, this.#mayType] = [vmm, mayType];
    if (vmm && !this.#socket && !this.#reading.busy) this.#read(this.#reading);
    this.#drawBar();
  }

  close() {
    const socket = this.#socket;
    [this.#socket, this.#reading] = [null, { offset: null, busy: false }];
    socket?.close();
    this.#drawBar();
  }

  async #read(reading) {
    reading.busy = true;
    try {
      const range = reading.offset === null ? `most_recent=${BACKLOG_BYTES}` : `from_start=${reading.offset}`;
      const { data, last_byte_offset } = await get(`${this.path}?${range}`);
      if (reading !== this.#reading) return;
      if (reading.offset === null) this.#screen = new Screen();
      if (reading.offset === null || data.length) this.#show(data);
      [reading.offset, this.#trouble] = [last_byte_offset, ""];
    } catch (error) {
      this.#trouble = error.message;
    }
    reading.busy = false;
  }

  #connect() {
    const address = `${location.origin.replace("http", "ws")}${this.path}/stream?most_recent=${BACKLOG_BYTES}`;
    const socket = Object.assign(new WebSocket(address), { binaryType: "arraybuffer" });
    let hasOpened = false;
    [this.#socket, this.#reading] = [socket, { offset: null, busy: false }];
    socket.onopen = () => {
      [hasOpened, this.#screen] = [true, new Screen()];
      this.#view.focus();
      this.#drawBar();
    };
    socket.onmessage = ({ data }) => this.#show(data);
    socket.onclose = () => {
      if (this.#socket !== socket) return;
      notify(hasOpened ? "The serial console has closed" : "Could not connect to the serial console", !hasOpened);
      this.close();
    };
    this.#drawBar();
  }

  #press(event) {
    if (!this.#socket) return;
    if (event.ctrlKey && event.key === "]") {
      this.close();
      return this.#bar.querySelector("button")?.focus();
    }
    const sequence = sequenceOf(event);
    if (sequence === undefined) return;
    event.preventDefault();
    this.#send(sequence);
  }

  #send(text) {
    if (this.#socket?.readyState !== WebSocket.OPEN) return;
    const bytes = new TextEncoder().encode(text);
    for (let at = 0; at < bytes.length; at += MESSAGE_BYTES) this.#socket.send(bytes.subarray(at, at + MESSAGE_BYTES));
  }

  #show(data) {
    this.#screen.write(new Uint8Array(data));
    // A guest may write far more often than the page can be drawn.
    this.frame ??= requestAnimationFrame(() => {
      const [view, [before, under, after]] = [this.#view, this.#screen.parts()];
      const wasAtEnd = view.scrollTop + view.clientHeight > view.scrollHeight - 8;
      update(view, before, h("span", { class: "cursor" }, under), after);
      if (wasAtEnd) view.scrollTop = view.scrollHeight;
      this.frame = null;
    });
  }

  #drawBar() {
    const isOpen = this.#socket?.readyState === WebSocket.OPEN;
    const idle = this.#vmm ? this.#trouble || "Read only" : "It is not running";
    this.#view.classList.toggle("connected", isOpen);
    update(this.#bar,
      muted(isOpen ? "Connected. Ctrl-] disconnects." : idle),
      this.#mayType && (this.#socket
        ? button("Disconnect", () => this.close())
        : button("Connect", () => this.#connect(), { enabled: this.#vmm !== null })));
  }
}
