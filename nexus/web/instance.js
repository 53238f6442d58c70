// One instance: its facts, why it failed, its disks, its history and its serial console.

import { instanceButtons } from "./actions.js";
import { all, get, mayChange, page, roleIn, url } from "./api.js";
import { h } from "./dom.js";
import { size, time, words } from "./format.js";
import { description } from "./project.js";
import { SerialConsole } from "./serial.js";
import { badge, facts, heading, muted, refresh, section, table } from "./widgets.js";

const EVENTS_SHOWN = 100;
const FAILURES = ["failed", "start_failed"];
const TROUBLES = [...FAILURES, "migration_failed", "migration_stalled", "disk_lost", "sled_error"];

// The API lists events oldest first, so this reads on from the last full page.
function eventReader(path) {
  let [earlier, token] = [[], undefined];
  return async () => {
    for (;;) {
      const { items, next_page } = await page(path, EVENTS_SHOWN, token);
      if (!next_page) return [...earlier, ...items].slice(-EVENTS_SHOWN).reverse();
      [earlier, token] = [items, next_page];
    }
  };
}

function failure(instance, events) {
  const cause = events.find((event) => FAILURES.includes(event.kind));
  if (instance.run_state !== "failed" && !(instance.run_state === "stopped" && cause && cause === events[0])) return null;
  const due = instance.auto_restart_cooldown_expiration;
  return h("p", { class: "banner" },
    h("strong", null, due ? `It has failed, and will be restarted at ${time(due)}.` : "It has failed."),
    h("br"),
    cause?.message ?? "The reason is no longer on record.");
}

const timeline = (events) =>
  h("ol", { class: "timeline" }, events.map((event) =>
    h("li", { "data-key": event.id, class: TROUBLES.includes(event.kind) ? "bad" : event.kind === "running" ? "good" : "idle" },
      h("strong", null, words(event.kind)), " ", h("time", { class: "muted", datetime: event.time }, time(event.time)),
      event.message !== words(event.kind) && h("div", { class: "prose" }, event.message))));

export function instancePage(id, user) {
  const own = (what) => url`/musher/v1/instances/${id}/${what}`;
  const [serial, readEvents] = [new SerialConsole(id), eventReader(own("events"))];
  let access = {};

  // This asks the sled, whose silence must not hold up the page.
  function askForAccess(key) {
    if (access.key === key) return;
    const asked = (access = { key });
    const take = (answer) => {
      Object.assign(asked, answer);
      refresh();
    };
    get(own("access")).then(take, () => (asked.key = null));
  }

  return {
    below: serial.element,
    close: () => serial.close(),
    async load() {
      const instance = await get(url`/v1/instances/${id}`);
      const [project, role, disks, events, { sled_id, vmm_id }] = await Promise.all([
        get(url`/v1/projects/${instance.project_id}`),
        roleIn(instance.project_id),
        all(url`/v1/instances/${id}/disks`),
        readEvents(),
        get(own("placement")),
      ]);
      const sled = sled_id && user.role && (await get(url`/v1/system/hardware/sleds/${sled_id}`));
      askForAccess(`${vmm_id} ${instance.run_state}`);
      serial.follow(vmm_id, mayChange(role));
      return [
        h("p", { class: "crumb" }, h("a", { href: url`#/project/${project.name}` }, project.name)),
        heading(instance.name, badge(instance.run_state), instanceButtons(instance, role, user.role)),
        failure(instance, events),
        h("div", { class: "columns" },
          h("div", null,
            section("Details", facts({
              Description: instance.description && description(instance),
              Size: `${instance.ncpus} vCPU, ${size(instance.memory)}`,
              Hostname: instance.hostname,
              Address: access.ip,
              SSH: access.ssh,
              Sled: sled ? h("a", { href: url`#/rack/${sled.rack_id}` }, sled.baseboard.serial) : sled_id,
              "After a failure": instance.auto_restart_enabled ? "it is restarted" : "it stays failed",
              Created: time(instance.time_created),
              ID: h("code", null, instance.id),
            })),
            section("Disks", table(disks, {
              Name: (disk) => [disk.name, " ", disk.id === instance.boot_disk_id && muted("boot")],
              Size: (disk) => size(disk.size),
              State: (disk) => [badge(disk.state.state), " ", disk.fault],
            }, "It has no disks."))),
          section("Events", timeline(events))),
      ];
    },
  };
}
