// What the keys and buttons do, and keeping in step with the server.

import { Montage } from "./montage.js";
import { catchUp, disputed, flagsOf, night, takeStages } from "./night.js";
import { Overview } from "./overview.js";
import {
  EPOCH,
  afterPaint,
  byId,
  clamp,
  dayText,
  number,
  percent,
  remembered,
  setup,
  timeText,
  toast,
} from "./page.js";
import * as panels from "./panels.js";
import { Scoring } from "./scoring.js";
import { Refusal, ask, askJson } from "./server.js";
import { Traces } from "./traces.js";

const STAGE_KEYS = [
  ["w", "W"],
  ["1", "N1"],
  ["2", "N2"],
  ["3", "N3"],
  ["r", "REM"],
  ["n", "NREM"],
  ["?", "?"],
];
const POLL = 1000; // ms

const kept = remembered("sessionStorage", `place:${setup.session}`);
const place = { epoch: 0, blind: setup.blind, guided: setup.guided, moved: false, notesRead: 0, ...kept.get() };
let state = setup.state,
  stopped = false;

function shown() {
  const staging = setup.model && !night.stages && !state.problem && `Staging… ${percent(state.read / setup.count)}`;
  return { ...place, stages: scoring.stages, revision: scoring.revision, stopped, waiting: staging || "" };
}

const scoring = new Scoring(redraw, () => setStopped(true));
const montage = new Montage(() => go(place.epoch, place.moved));
const traces = new Traces(montage, shown);
const overview = new Overview(shown, (epoch) => go(epoch));

function showPanels() {
  kept.set(place);
  panels.showEpoch(shown(), scoring);
  panels.showModel(shown());
  panels.showProgress(shown(), scoring);
  panels.showNotes(state.notes, place);
}

function redraw() {
  showPanels();
  traces.update();
  afterPaint(() => overview.draw());
}

function setStopped(now) {
  if (stopped === now) return;
  stopped = now;
  if (now) redraw();
  else go(place.epoch, place.moved);
}

function go(epoch, byUser = true) {
  Object.assign(place, { epoch: clamp(epoch, 0, setup.count - 1), moved: byUser });
  overview.follow(place.epoch);
  showPanels();
  traces
    .show(place.epoch, [following() ?? -1, place.epoch + 1, place.epoch - 1])
    .catch((error) => (error instanceof Refusal ? toast(error.message) : setStopped(true)))
    .finally(() => afterPaint(() => overview.draw()));
}

/** The nearest epoch in that direction that passes the test, going round at the end. */
function find(test, direction = 1, from = place.epoch) {
  for (let step = 1; step <= setup.count; step++) {
    const epoch = (from + direction * step + setup.count) % setup.count;
    if (test(epoch)) return epoch;
  }
}

const TARGETS = {
  unscored: (epoch) => !scoring.stages[epoch] && night.recorded[epoch],
  suggested: (epoch) => !scoring.stages[epoch] && night.suggested.includes(epoch),
  // Hours of one fault are one stop, not hundreds.
  flagged: (epoch) => flagsOf(epoch, place.blind) && flagsOf(epoch, place.blind) !== flagsOf(epoch - 1, place.blind),
  disputed: (epoch) => !place.blind && disputed(epoch, scoring.stages[epoch]),
};

function jump(name, direction = 1) {
  const epoch = find(TARGETS[name], direction);
  if (epoch !== undefined) return go(epoch);
  if (name === "disputed" && (place.blind || !night.stages)) return toast("Disputed epochs need the model's stages.");
  toast(night.edition || name === "unscored" ? `No ${name} epoch is left.` : "The recording is still being read.");
}

/** Where a score leads: to the next suggestion, or to the next epoch that holds signal. */
function following() {
  if (place.guided && night.suggested.length) return find(TARGETS.suggested);
  const next = night.recorded.indexOf(1, place.epoch + 1);
  return next < 0 ? undefined : next;
}

function score(stage) {
  if (stopped) return toast("The server has stopped, so nothing can be saved.");
  scoring.set(place.epoch, stage);
  const next = stage ? following() : place.epoch;
  if (next === undefined) {
    const then = setup.model ? " Press Fine-tune to learn from them." : "";
    toast(
      place.guided && night.suggested.length
        ? `All the suggested epochs are scored.${then}`
        : "That was the last epoch.",
    );
  }
  go(next ?? place.epoch);
}

function confirm() {
  const stage = !place.blind && night.stages?.[place.epoch];
  if (stage) score(setup.model.confirmed[stage] ?? stage);
}

function undo() {
  if (stopped || !scoring.canUndo) return;
  const [epoch, undone] = scoring.undo();
  if (!undone) toast("This epoch was scored again in another tab, so it stays as it is.");
  go(epoch);
}

function toggle(name) {
  place[name] = !place[name];
  if (name === "guided")
    toast(
      place.guided ? "Each score now leads to the next suggested epoch." : "Each score now leads to the next epoch.",
    );
  redraw();
}

async function finetune() {
  byId("result").hidden = false;
  try {
    await scoring.send();
    await ask("finetune");
    await refresh();
  } catch (error) {
    if (error instanceof Refusal) panels.showFinetuning({ state: "failed", share: 0, lines: [error.message] });
    else setStopped(true);
  }
}

function closeMenus(except) {
  for (const menu of document.querySelectorAll(".menu")) if (menu !== except) menu.open = false;
}

const ACTIONS = {
  arrowright: (far) => go(place.epoch + (far ? 10 : 1)),
  arrowleft: (far) => go(place.epoch - (far ? 10 : 1)),
  pagedown: () => go(place.epoch + 3600 / EPOCH),
  pageup: () => go(place.epoch - 3600 / EPOCH),
  home: () => go(0),
  end: () => go(setup.count - 1),
  arrowup: () => montage.magnify(1),
  arrowdown: () => montage.magnify(-1),
  e: (back) => jump("unscored", back ? -1 : 1),
  s: (back) => jump("suggested", back ? -1 : 1),
  f: (back) => jump("flagged", back ? -1 : 1),
  d: (back) => jump("disputed", back ? -1 : 1),
  g: () => toggle("guided"),
  b: () => setup.model && toggle("blind"),
  c: () => montage.nextContext(),
  h: () => byId("help").showModal(),
  u: undo,
  backspace: undo,
  enter: confirm,
  delete: () => scoring.stages[place.epoch] && score(null),
  escape: () => {
    closeMenus();
    byId("result").hidden = true;
  },
  ...Object.fromEntries(STAGE_KEYS.map(([key, stage]) => [key, () => score(stage)])),
};

addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase(),
    command = event.ctrlKey || event.metaKey;
  const typing =
    event.target.matches("input[type=number], select") || (key === "enter" && event.target.matches("button, summary"));
  if (typing || event.altKey || document.querySelector("dialog[open]")) return;
  const action = command ? key === "z" && !event.shiftKey && undo : Object.hasOwn(ACTIONS, key) && ACTIONS[key];
  if (!action) return;
  event.preventDefault();
  if (!event.repeat || traces.epoch === place.epoch) action(event.shiftKey); // a held key never runs ahead of the eye
});

addEventListener("click", (event) => {
  if (event.target.isConnected) closeMenus(event.target.closest(".menu"));
  if (event.detail) event.target.closest("button, summary")?.blur(); // or Enter would press it again
});
addEventListener("beforeunload", (event) => scoring.unsaved && scoring.refusal && event.preventDefault());
new ResizeObserver(() => {
  overview.draw();
  traces.draw();
}).observe(document.querySelector("main"));

function goToStart() {
  const suggested = place.guided ? find(TARGETS.suggested, 1, -1) : undefined;
  go(suggested ?? find(TARGETS.unscored, 1, -1) ?? 0, false);
}

let refreshing = Promise.resolve();

/** One at a time, since each takes up where the last one stopped. */
function refresh() {
  return (refreshing = refreshing
    .catch(() => {})
    .then(async () => {
      const before = state,
        hadStages = night.edition > 0;
      state = await askJson("state", { revision: scoring.revision });
      setStopped(false);
      scoring.take(state);
      const fresh = await catchUp(state);
      if (JSON.stringify(state.finetuning) !== JSON.stringify(before.finetuning)) {
        panels.showFinetuning(state.finetuning);
        if (state.finetuning.state !== before.finetuning.state) byId("result").hidden = false;
      }
      if (!hadStages && night.edition && place.guided && !place.moved) goToStart();
      if (fresh || state.scoring || state.notes.length !== before.notes.length) redraw();
    }));
}

async function poll() {
  try {
    await refresh();
    if (scoring.unsaved) await scoring.send();
  } catch (error) {
    if (!(error instanceof Refusal)) setStopped(true);
  }
  setTimeout(poll, POLL);
}

document.title = `${setup.title} – sleepnet review`;
byId("title").textContent = setup.title;
byId("span").textContent = `${dayText(0)} ${timeText(0, false)} · ${number(Number((setup.count / 120).toFixed(1)))} h`;
byId("count").textContent = `of ${number(setup.count)}`;
byId("saved").title = setup.out;
byId("blind").hidden = !setup.model;
byId("epoch").onchange = (event) => {
  event.target.blur();
  go(Number.isInteger(event.target.valueAsNumber) ? event.target.valueAsNumber - 1 : place.epoch);
};
byId("epoch").onfocus = (event) => event.target.select();
byId("epoch").onkeydown = (event) => ["Enter", "Escape"].includes(event.key) && event.target.blur();
for (const name of Object.keys(TARGETS)) byId(`next-${name}`).onclick = (event) => jump(name, event.shiftKey ? -1 : 1);
byId("undo").onclick = undo;
byId("blind").onclick = () => toggle("blind");
byId("finetune").onclick = finetune;
byId("help-button").onclick = ACTIONS.h;
byId("notes-button").onclick = () => byId("notes").showModal();
byId("distrust").onclick = () => {
  place.notesRead = state.notes.length;
  showPanels();
};
byId("result-close").onclick = () => (byId("result").hidden = true);
panels.makeStageButtons(STAGE_KEYS, score);
panels.makeNeighbours((by) => go(place.epoch + by));
panels.showFinetuning(state.finetuning);
if (setup.staged) takeStages(setup.staged);
if (place.moved) go(place.epoch);
else goToStart();
poll();
