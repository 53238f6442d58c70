// The list of projects, and a project's instances.

import { createInstance, instanceButtons } from "./actions.js";
import { call, get, mayChange, roleIn, url } from "./api.js";
import { h } from "./dom.js";
import { size, time } from "./format.js";
import { Pager, badge, button, dialog, field, heading, notify, table } from "./widgets.js";

const createProject = () =>
  dialog({
    title: "New project",
    content: [
      field("Name", { name: "name", required: true, maxlength: 63, autocomplete: "off", autocapitalize: "none" }),
      field("Description", { name: "description", maxlength: 512, autocomplete: "off" }),
    ],
    verb: "Create",
    async submit({ name, description }) {
      const project = await call("POST", "/v1/projects", { name: name.trim(), description });
      location.hash = url`#/project/${project.name}`;
    },
  });

export const description = (object) => h("bdi", { class: "prose" }, object.description);

export function projectsPage(_, user) {
  const pager = new Pager("/v1/projects");
  return {
    load: async () => [
      heading("Projects", mayChange(user.role) && button("New project", createProject, { kind: "primary" })),
      table(await pager.load(), {
        Name: (project) => h("a", { href: url`#/project/${project.name}` }, project.name),
        Description: description,
        Created: (project) => time(project.time_created),
      }, user.role ? "There are no projects." : "You have a role in no project."),
      pager.controls(),
    ],
  };
}

export function projectPage(key, user) {
  const pager = new Pager(url`/v1/instances?project=${key}`);
  return {
    async load() {
      const [project, role, instances] = await Promise.all([get(url`/v1/projects/${key}`), roleIn(key), pager.load()]);
      const create = () => createInstance(project).catch((error) => notify(error.message, true));
      return [
        heading(project.name, mayChange(role) && button("New instance", create, { kind: "primary" })),
        project.description && h("p", null, description(project)),
        table(instances, {
          Name: (it) => h("a", { href: url`#/instance/${it.id}` }, it.name),
          State: (it) => badge(it.run_state),
          vCPUs: (it) => it.ncpus,
          Memory: (it) => size(it.memory),
          Description: description,
          ...(mayChange(role) && { Actions: (it) => instanceButtons(it, role, user.role) }),
        }, "There are no instances."),
        pager.controls(),
      ];
    },
  };
}
