// The control plane's own workings: tasks, sagas, the trust quorum and alarms.

import { all, call, get, mayChange, page, url } from "./api.js";
import { h } from "./dom.js";
import { count, short, time, words } from "./format.js";
import { chooseRack, noRack, racks } from "./rack.js";
import { Pager, attempt, badge, button, facts, heading, muted, notify, refresh, section, table } from "./widgets.js";

const lines = (texts) => texts.map((text) => h("div", { class: "failure" }, text));

function outcome(run) {
  if (!run) return muted("it has not run yet");
  const counts = Object.entries(run.counts).map(([name, number]) => `${words(name)}: ${number}`);
  if (run.unfinished) counts.push(`unfinished: ${run.unfinished}`);
  return [counts.join(", ") || muted("nothing to do"), lines(run.errors)];
}

export const tasksPage = (_, user) => ({
  async load() {
    const activate = ({ name }) => () =>
      attempt(`run ${name}`, `Running ${name}`, () => call("POST", url`/musher/v1/tasks/${name}/activate`));
    return [
      heading("Tasks", muted("of the Nexus that serves this page")),
      table(await all("/musher/v1/tasks"), {
        Task: (task) => [h("strong", null, task.name), h("div", { class: "muted" }, task.description)],
        Every: (task) => `${task.period_ms / 1000} s`,
        "Last run": ({ last_run: run }) => run && [h("time", null, time(run.time_started)), h("div", { class: "muted" }, `${run.elapsed_ms} ms`)],
        Outcome: (task) => outcome(task.last_run),
        ...(mayChange(user.role) && { Actions: (task) => button("Run now", activate(task), { label: `Run ${task.name} now` }) }),
      }, "", (task) => task.name),
    ];
  },
});

const subject = ({ name, subject_id: id }) =>
  name.startsWith("instance_") ? h("a", { href: url`#/instance/${id}` }, short(id)) : short(id);

export function sagasPage(state = "running") {
  const pager = new Pager(url`/musher/v1/sagas?state=${state}`);
  const link = (name) => h("a", { href: `#/sagas/${name}`, "aria-current": name === state && "page" }, name);
  const stateOf = (saga) => (saga.state === "done" && saga.error ? badge("undone", "bad") : badge(saga.state));
  return {
    load: async () => [
      heading("Sagas"),
      h("nav", { class: "choices", "aria-label": "States" }, ["running", "unwinding", "stuck", "done"].map(link)),
      table(await pager.load(), {
        Saga: (saga) => h("span", { title: saga.id }, saga.name),
        Subject: subject,
        State: (saga) => [stateOf(saga), lines(saga.error ? [saga.error] : [])],
        Steps: (saga) => h("span", { title: saga.steps.join(", ") }, `${saga.steps_done} of ${saga.steps.length}`),
        Begun: (saga) => time(saga.time_created),
        Nexus: (saga) => short(saga.owner),
        Request: (saga) => h("code", null, saga.request_id),
      }, `No saga is ${state}.`),
      pager.controls(),
    ],
  };
}

const quorumOf = (rackId) => get(url`/musher/v1/racks/${rackId}/quorum`);

function describeEpoch(epoch) {
  return epoch && `epoch ${epoch.epoch}: any ${epoch.threshold} of ${count(epoch.members.length, "sled")}, because ${epoch.reason}`;
}

export const quorumPage = (wanted) => ({
  async load() {
    const [id, others] = await chooseRack("quorum", wanted);
    if (!id) return noRack("Trust quorum");
    const { summary, committed, proposed, obstacle, settled, sleds } = await quorumOf(id);
    const part = (sled) => {
      if (sled.expunged) return "expunged";
      if (committed?.members.includes(sled.sled_id)) return "member";
      return proposed?.members.includes(sled.sled_id) ? "joining" : sled.held_out ? "held out" : "no member";
    };
    return [
      heading("Trust quorum", settled ? badge("settled", "good") : badge("not settled", "busy")),
      others,
      obstacle && h("p", { class: "banner" }, obstacle),
      section("Secret", facts({ State: summary, Committed: describeEpoch(committed), Proposed: describeEpoch(proposed) })),
      section("Sleds", table(sleds, {
        Sled: (sled) => sled.serial,
        Part: part,
        Answers: (sled) => (sled.answers ? badge("yes", "good") : badge("no", sled.expunged ? "idle" : "bad")),
        "Share of epoch": (sled) => sled.status?.committed ?? muted("none"),
        "Keys under epoch": (sled) => sled.key_epoch ?? badge("locked", "bad"),
        Trouble: (sled) => lines([sled.trouble, ...sled.alarms.map((alarm) => alarm.message)].filter(Boolean)),
      }, "It has no sleds.", (sled) => sled.sled_id)),
    ];
  },
});

// Each is a source, an object and a message.
async function alarms() {
  const [quorums, clocks, tasks, stuck] = await Promise.all([
    racks().then((known) => Promise.all(known.map((rack) => quorumOf(rack.id)))),
    get("/musher/v1/time"),
    all("/musher/v1/tasks"),
    page("/musher/v1/sagas?state=stuck", 100),
  ]);
  const ofSled = (sled) => sled.alarms.map(({ message, recoverable }) =>
    ["Trust quorum", sled.serial, recoverable ? message : `${message}. It takes no part until its agent restarts.`]);
  return [
    ...quorums.flatMap((quorum) => quorum.sleds).flatMap(ofSled),
    ...quorums.filter((it) => it.obstacle).map((it) => ["Trust quorum", `rack ${short(it.rack_id)}`, it.obstacle]),
    ...clocks.sleds.filter((sled) => sled.flag).map((sled) => ["Time", sled.serial, sled.flag]),
    ...stuck.items.map((saga) => ["Stuck saga", `${saga.name} ${short(saga.subject_id)}`, saga.error]),
    ...tasks.flatMap((task) => (task.last_run?.errors ?? []).map((error) => ["Task", task.name, error])),
  ];
}

export function alarmsPage() {
  let [check, isChecking] = [null, false];
  // It calls every sled, and so is run only when it is asked for.
  async function runCheck() {
    isChecking = true;
    refresh();
    try {
      check = { ...(await get("/musher/v1/check")), time: new Date() };
    } catch (error) {
      notify(`Could not check: ${error.message}`, true);
    }
    isChecking = false;
    refresh();
  }
  const result = () => [
    table(check.violations, { Kind: (it) => it.kind, Object: (it) => h("code", null, it.object_id), Violation: (it) => it.message },
      `No violations at ${time(check.time)}.`, (it) => it.kind + it.object_id),
    lines(check.unchecked_sleds.map((id) => `Sled ${id} gave no listing, and was not checked.`)),
  ];
  return {
    load: async () => [
      heading("Alarms"),
      table(await alarms(), { Source: (row) => row[0], Object: (row) => row[1], Alarm: (row) => lines([row[2]]) }, "There are no alarms.", String),
      section("Consistency",
        h("p", null, "Compare the database's tables with each other and with the sleds. ", button("Check now", runCheck, { enabled: !isChecking })),
        check && result()),
    ],
  };
}
