// What users do to instances.

import { all, call, mayChange, url } from "./api.js";
import { h } from "./dom.js";
import { GIB, size } from "./format.js";
import { attempt, button, choice, dialog, field, notify } from "./widgets.js";

const AT_REST = ["stopped", "failed"];
const ON_A_SLED = ["starting", "running", "rebooting", "migrating"];

const order = ({ id, name }, verb, going) => () =>
  attempt(`${verb} ${name}`, `${going} ${name}`, () => call("POST", url`/v1/instances/${id}/${verb}`));

// What a dialog needs. If its user has gone to another page meanwhile, that never comes.
async function forThisPage(requests) {
  const page = location.hash;
  const answers = await Promise.all(requests);
  return page === location.hash ? answers : new Promise(() => {});
}

async function migrate({ id, name }) {
  const [sleds, { sled_id: here }] = await forThisPage([
    all("/v1/system/hardware/sleds"),
    call("GET", url`/musher/v1/instances/${id}/placement`),
  ]);
  const open = sleds.filter((sled) => sled.id !== here && sled.policy.provision_policy === "provisionable");
  const options = open.map((sled) => [sled.id, sled.baseboard.serial]);
  options.sort((a, b) => a[1].localeCompare(b[1], "en", { numeric: true }));
  dialog({
    title: `Migrate ${name}`,
    content: [h("p", null, "The guest runs on while it moves."), choice("To", "sled", [["", "The least loaded sled"], ...options])],
    verb: "Migrate",
    async submit({ sled }) {
      await call("POST", url`/musher/v1/instances/${id}/migrate`, sled ? { sled_id: sled } : {});
      notify(`Migrating ${name}`);
    },
  });
}

const forceStop = ({ id, name }) =>
  dialog({
    title: `Force ${name} to stop`,
    content: h("p", null, "This cuts its power. What the guest has not written to a disk is lost."),
    verb: "Force stop",
    danger: true,
    submit: () => call("POST", url`/musher/v1/instances/${id}/force-stop`),
  });

const remove = ({ id, name, project_id }) =>
  dialog({
    title: `Delete ${name}`,
    content: h("p", null, "This cannot be undone. Its disks are detached and kept."),
    verb: "Delete",
    danger: true,
    async submit() {
      await call("DELETE", url`/v1/instances/${id}`);
      notify(`Deleted ${name}`);
      if (location.hash.includes(id)) location.hash = url`#/project/${project_id}`;
    },
  });

// The buttons for someone with `role` in its project, and `fleetRole`.
export function instanceButtons(instance, role, fleetRole) {
  if (!mayChange(role)) return null;
  const state = instance.run_state;
  const one = (text, states, onclick, kind) =>
    button(text, onclick, { enabled: states.includes(state), label: `${text} ${instance.name}`, kind });
  const mayNotOpen = (error) => notify(`Could not migrate ${instance.name}: ${error.message}`, true);
  return h("div", { class: "buttons" },
    one("Start", AT_REST, order(instance, "start", "Starting")),
    one("Stop", [...ON_A_SLED, "failed"], order(instance, "stop", "Stopping")),
    one("Reboot", ["running"], order(instance, "reboot", "Rebooting")),
    mayChange(fleetRole) && one("Migrate", ["running"], () => migrate(instance).catch(mayNotOpen)),
    one("Delete", AT_REST, () => remove(instance), "danger"),
    state === "stopping" && one("Force stop", [state], () => forceStop(instance), "danger"));
}

function bootDisk(name, image, gib) {
  return image && {
    type: "create",
    name: `${name.slice(0, 58)}-boot`,
    description: `the boot disk of instance ${name}`,
    size: gib ? gib * GIB : image.size,
    disk_backend: { type: "distributed", disk_source: { type: "image", image_id: image.id } },
  };
}

export async function createInstance(project) {
  const images = (await forThisPage([all(url`/v1/images?project=${project.id}`), all("/v1/images")])).flat();
  const number = (name, value, step, max) => ({ name, type: "number", value, min: step, step, max, required: true });
  dialog({
    title: "New instance",
    content: [
      field("Name", { name: "name", required: true, maxlength: 63, autocomplete: "off", autocapitalize: "none" }),
      field("Description", { name: "description", maxlength: 512, autocomplete: "off" }),
      h("div", { class: "pair" }, field("vCPUs", number("ncpus", 2, 1, 254)), field("Memory, in GiB", number("memory", 4, 0.125, 1536))),
      images.length > 0 && h("div", { class: "pair" },
        choice("Boot from", "image", [...images.map((it) => [it.id, `${it.name} (${size(it.size)})`]), ["", "No disk"]]),
        field("Disk size, in GiB", { name: "disk", type: "number", min: 1, placeholder: "The image's" })),
      h("label", { class: "check" }, h("input", { type: "checkbox", name: "start", checked: true }), "Start it now"),
    ],
    verb: "Create",
    async submit(values) {
      const name = values.name.trim();
      await call("POST", url`/v1/instances?project=${project.id}`, {
        name,
        hostname: name,
        description: values.description,
        ncpus: Number(values.ncpus),
        memory: values.memory * GIB,
        start: "start" in values,
        boot_disk: bootDisk(name, images.find((image) => image.id === values.image), values.disk),
      });
      notify(`Created ${name}`);
    },
  });
}
