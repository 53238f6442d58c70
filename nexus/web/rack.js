// A rack as a picture: each sled with its state, its use and its instances.

import { all, get, url } from "./api.js";
import { h } from "./dom.js";
import { count, short, size } from "./format.js";
import { badge, heading, muted, toneOf } from "./widgets.js";

// More than this on a sled are shown as squares, without their names.
const MAX_NAMED = 24;

export const racks = async () =>
  (await all("/v1/system/hardware/racks")).sort((a, b) => Date.parse(a.time_created) - Date.parse(b.time_created));

export const sledsOf = async (rackId) => (await get(url`/musher/v1/racks/${rackId}/overview`)).sleds;

// The rack with that ID, or else the oldest, and links to the others under the page `name`.
export async function chooseRack(name, id) {
  const known = await racks();
  id ||= known[0]?.id;
  const link = (rack) => h("a", { href: url`#/${name}/${rack.id}`, "aria-current": rack.id === id && "page" }, short(rack.id));
  return [id, known.length > 1 && h("nav", { class: "choices", "aria-label": "Racks" }, known.map(link))];
}

export const noRack = (title) => [
  heading(title),
  h("p", { class: "empty" }, "No sled has joined yet. ", h("code", null, "musher sled join-token"), " lets one in."),
];

const gauge = (name, { used, total }, show = String) =>
  h("label", { class: "gauge" },
    h("span", null, name, muted(`${show(used)} of ${show(total)}`)),
    h("meter", { value: used, max: total || 1, high: 0.9 * (total || 1), optimum: 0 }));

const gauges = ({ cpus, memory, storage }) =>
  h("div", { class: "gauges" }, gauge("CPU", cpus), gauge("Memory", memory, size), gauge("Storage", storage, size));

function tenants({ instances, reachable }) {
  const named = instances.length <= MAX_NAMED;
  const item = ({ id, project, name, state }) => {
    const label = `${project}/${name}, ${state}${reachable ? "" : " when last seen"}`;
    const tone = reachable ? toneOf(state) : "idle";
    const attributes = { href: url`#/instance/${id}`, class: `chip ${tone}`, title: label, "aria-label": label };
    return h("li", { "data-key": id }, h("a", attributes, named && name));
  };
  if (!instances.length) return h("p", { class: "tenants muted" }, "No instances");
  return h("ul", { class: "tenants", "aria-label": "Instances" }, instances.map(item));
}

function drawSled(sled) {
  const isSound = sled.reachable && sled.time_synced && sled.unlocked;
  const isClosed = sled.policy.provision_policy !== "provisionable";
  // What a sled said before it fell silent is no longer good news.
  const flag = (holds, yes, no) => (holds ? badge(yes, sled.reachable ? "good" : "idle") : badge(no, "bad"));
  return h("li", { class: `sled ${isSound ? "good" : "bad"}`, "data-key": sled.id },
    h("div", null,
      h("h2", { title: sled.id }, sled.serial, muted(count(sled.instances.length, "instance"))),
      h("div", { class: "flags" },
        flag(sled.reachable, "reachable", "unreachable"),
        flag(sled.time_synced, "synchronised", "not synchronised"),
        flag(sled.unlocked, "unlocked", "locked"),
        isClosed && badge(sled.draining ? "draining" : "takes no instances", "busy"))),
    gauges(sled),
    tenants(sled),
    sled.troubles.map((text) => h("p", { class: "failure" }, text)));
}

export const rackPage = (wanted) => ({
  async load() {
    const [id, others] = await chooseRack("rack", wanted);
    if (!id) return noRack("Rack");
    const sleds = await sledsOf(id);
    const sum = (of) => sleds.reduce((total, sled) => total + of(sled), 0);
    const whole = (key) => ({ used: sum((sled) => sled[key].used), total: sum((sled) => sled[key].total) });
    const summary = `${count(sleds.length, "sled")}, ${count(sum((sled) => sled.instances.length), "instance")}`;
    const legend = { good: "running", busy: "changing", idle: "as last seen" };
    return [
      heading("Rack", muted(summary)),
      others,
      h("div", { class: "totals" }, gauges({ cpus: whole("cpus"), memory: whole("memory"), storage: whole("storage") })),
      h("ul", { class: "rack", "aria-label": "Sleds" }, sleds.map(drawSled)),
      h("p", { class: "legend" }, Object.entries(legend).map(([tone, text]) => h("span", { class: `chip ${tone}` }, text))),
    ];
  },
});
