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
import { Refusal, addressOf, ask, askJson } from "./server.js";
import { Traces } from "./traces.js";

const STAGE_KEYS = [
  ["w", "W"],
  ["1", "N1"],
  ["2", "N2"],
  ["3", "N3"],
  ["r", "REM"],
  ["n", "NREM"],
  ["i", "IS"],
  ["?", "?"],
];
const POLL = 1000; // ms
const AHEAD = 3; // epochs that are fetched before they are asked for

const kept = remembered("place");
// `led`: the model led to this epoch. `seen`: the epochs whose stage by the model this tab has shown.
const place = { epoch: 0, guided: setup.guided, moved: false, led: false, notesRead: 0, seen: {}, ...kept.get() };
let state = setup.state,
  stopped = false,
  explanation = null;

function shown() {
  const staging = setup.model && !night.edition && !state.problem && `Staging… ${percent(state.read / setup.count)}`;
  const { sample, problem } = state,
    asked = sample.includes(place.epoch) ? "Score this epoch" : "Not in the sample: S leads back";
  const unscoredText = !setup.audit ? "Not scored yet" : sample.length ? asked : "";
  const { stages, revision } = scoring;
  return { ...place, stages, revision, stopped, sample, problem, unscoredText, explanation, waiting: staging || "" };
}

const scoring = new Scoring(redraw, () => setStopped(true));
const montage = new Montage(showAgain);
const traces = new Traces(montage, shown);
const overview = new Overview(shown, (epoch) => go(epoch));

function showPanels() {
  if (night.stages) place.seen[place.epoch] = 1;
  else explanation = null;
  kept.set(place);
  panels.showEpoch(shown(), scoring);
  panels.showModel(shown());
  panels.showProgress(shown(), scoring);
  panels.showNotes(state.notes, place);
  panels.showAudit(asked().length ? null : state.result);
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
  else showAgain();
}

function go(epoch, { moved = true, led = false } = {}) {
  epoch = clamp(epoch, 0, setup.count - 1);
  Object.assign(place, { epoch, moved, led: led || (place.led && epoch === place.epoch) });
  overview.follow(epoch);
  showPanels();
  const likely = [following(epoch)];
  while (likely.length < AHEAD && likely.at(-1) !== undefined) likely.push(following(likely.at(-1)));
  traces
    .show(epoch, [...likely, epoch + 1, epoch - 1])
    .catch((error) => (error instanceof Refusal ? toast(error.message) : setStopped(true)))
    .finally(() => afterPaint(() => overview.draw()));
}

function showAgain() {
  go(place.epoch, place);
}

/** The audit's epochs that have no answer yet, in the order in which they are asked. */
const asked = () => state.sample.filter((epoch) => !scoring.stages[epoch]);
const isGuided = () => place.guided && night.suggested.length > 0;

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
  flagged: (epoch) => flagsOf(epoch) && flagsOf(epoch) !== flagsOf(epoch - 1),
  disputed: (epoch) => disputed(epoch, scoring.stages[epoch]),
};

function jump(name, direction = 1) {
  if (setup.audit && name !== "flagged") return asked().length ? go(asked()[0]) : toast("No epoch is left to check.");
  const epoch = find(TARGETS[name], direction);
  if (epoch !== undefined) return go(epoch, { led: name === "suggested" || name === "disputed" });
  if (name === "disputed" && !night.stages) return toast("Disputed epochs need the model's stages.");
  toast(night.edition || name === "unscored" ? `No ${name} epoch is left.` : "The recording is still being read.");
}

/** Where a score leads: on in the audit, to the next suggestion, or to the next epoch that holds signal. */
function following(epoch) {
  if (setup.audit) return asked()[asked().indexOf(epoch) + 1];
  if (isGuided()) return find(TARGETS.suggested, 1, epoch);
  const next = night.recorded.indexOf(1, epoch + 1);
  return next < 0 ? undefined : next;
}

/** Why no key may score just now, if there is a reason. */
function obstacle() {
  if (stopped) return "The server has stopped, so nothing can be saved.";
  if (traces.epoch !== place.epoch) return "Not scored: the signal of this epoch is not on the screen yet.";
  if (!setup.audit || state.sample.includes(place.epoch)) return "";
  return state.sample.length ? "Not scored: this epoch is not in the sample. S leads back." : "The sample is not drawn yet.";
}

function score(stage) {
  if (obstacle()) return toast(obstacle());
  byId("toast").hidden = true;
  scoring.set(place.epoch, stage, { led: place.led, seen: place.epoch in place.seen });
  const next = stage ? following(place.epoch) : place.epoch;
  if (next === undefined && setup.audit) scoring.send().then(() => refresh().catch(() => {}));
  else if (next === undefined) {
    const then = setup.model ? " Press Fine-tune to learn from them." : "";
    toast(isGuided() ? `All the suggested epochs are scored.${then}` : "That was the last epoch.");
  }
  go(next ?? place.epoch, { led: Boolean(stage) && isGuided() });
}

function confirm() {
  if (!byId("audit").hidden && panels.nextItem() >= 0) return open(panels.nextItem());
  const stage = night.stages?.[place.epoch];
  if (stage) score(setup.model.confirmed[stage] ?? stage);
}

async function open(item) {
  await scoring.send();
  if (!scoring.unsaved) location.search = addressOf(item);
  else byId("items").value = setup.item;
}

function undo() {
  if (stopped || !scoring.canUndo) return;
  const [epoch, undone] = scoring.undo();
  if (!undone) toast("This epoch was scored again in another tab, so it stays as it is.");
  go(epoch);
}

function toggleGuided() {
  place.guided = !place.guided;
  toast(place.guided ? "Each score now leads to the next suggested epoch." : "Each score now leads to the next epoch.");
  redraw();
}

/** Do something on the server, after the keys so far, and take in what it has changed. */
async function act(work, refused = toast) {
  try {
    await scoring.send();
    await work();
    await refresh();
  } catch (error) {
    if (error instanceof Refusal) refused(error.message);
    else setStopped(true);
  }
}

function toggleBlind() {
  if (setup.model || setup.audit) act(() => ask("blind", { blind: !night.blind }));
}

function finetune() {
  showResult(true);
  act(
    () => ask("finetune"),
    (message) => panels.showFinetuning({ state: "failed", share: 0, lines: [message] }),
  );
}

function showResult(visible) {
  byId("result").hidden = !visible;
}

function explain() {
  const { epoch } = place;
  if (!night.stages?.[epoch]) return;
  const show = (found) => {
    explanation = found && { epoch, shades: [], ...found };
    showPanels();
    traces.draw();
  };
  if (explanation?.epoch === epoch) return show(null);
  show({ text: "Working out what the stage rests on…" });
  act(
    async () => show(await askJson("explain", { epoch }, { signal: null })),
    (text) => show({ text }),
  );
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
  g: () => setup.audit || toggleGuided(),
  b: toggleBlind,
  y: explain,
  m: () => montage.toggleCleaned(),
  c: () => montage.nextContext(),
  h: () => byId("help").showModal(),
  u: undo,
  backspace: undo,
  enter: confirm,
  delete: () => scoring.stages[place.epoch] && score(null),
  escape: () => {
    closeMenus();
    showResult(false);
  },
  ...Object.fromEntries(STAGE_KEYS.map(([key, stage]) => [key, () => score(stage)])),
};

const FIELDS = "input, select";
let held = null; // the key that last acted, which alone may repeat

addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase(),
    command = event.ctrlKey || event.metaKey;
  if (!event.repeat) held = null;
  if (event.target.matches(FIELDS)) {
    if (key === "escape") showEpochAgain();
    if (key !== "enter" && key !== "escape") return;
    event.target.blur();
    if (key === "enter") return;
  }
  if (key === "enter" && event.target.matches("button, summary")) return;
  if (event.altKey || document.querySelector("dialog[open]")) return;
  const action = command ? key === "z" && !event.shiftKey && undo : Object.hasOwn(ACTIONS, key) && ACTIONS[key];
  if (!action) return;
  event.preventDefault();
  if (event.repeat && (held !== key || traces.epoch !== place.epoch)) return; // a held key never runs ahead of the eye
  held = key;
  action(event.shiftKey);
});

// A control gives the keys back once it has been used.
const isClosedMenu = (node) => CSS.supports("selector(:open)") && node.closest("select:not(:open)");
addEventListener("click", (event) => {
  if (event.target.isConnected) closeMenus(event.target.closest(".menu"));
  if (event.detail) event.target.closest("button, summary")?.blur(); // or Enter would press it again
  else isClosedMenu(event.target)?.blur(); // the choice that it had was picked again
});
addEventListener("change", (event) => event.target.blur());
addEventListener("close", () => document.activeElement?.blur(), true);
addEventListener("beforeunload", (event) => scoring.unsaved && scoring.refusal && event.preventDefault());
new ResizeObserver(() => {
  overview.draw();
  traces.draw();
}).observe(document.querySelector("main"));

function showEpochAgain() {
  byId("epoch").value = place.epoch + 1;
}

function goToTyped() {
  const typed = byId("epoch").value.replace(/[\s,]/g, "");
  if (/^\d+$/.test(typed) && Number(typed) >= 1 && Number(typed) <= setup.count) {
    if (Number(typed) !== place.epoch + 1) go(Number(typed) - 1);
  } else toast(`The epochs are numbered from 1 to ${number(setup.count)}.`);
  showEpochAgain();
}

function goToStart() {
  if (setup.audit) return go(asked()[0] ?? state.sample.at(-1) ?? 0, { moved: false });
  const suggested = place.guided ? find(TARGETS.suggested, 1, -1) : undefined;
  go(suggested ?? find(TARGETS.unscored, 1, -1) ?? 0, { moved: false, led: suggested !== undefined });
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
        if (state.finetuning.state !== before.finetuning.state) showResult(true);
      }
      if (state.news !== before.news) toast(state.news);
      if (state.edition !== before.edition) explanation = null;
      const drawn = state.sample.length !== before.sample.length;
      if (drawn || (!hadStages && night.edition && place.guided && !place.moved)) goToStart();
      if (fresh || JSON.stringify(state) !== JSON.stringify(before)) redraw();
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
for (const id of ["finetune", "next-unscored", "next-suggested", "next-disputed"]) byId(id).hidden = setup.audit;
byId("next-asked").hidden = !setup.audit;
byId("next-asked").onclick = () => jump("suggested");
if (setup.items.length > 1) {
  history.replaceState(null, "", addressOf(setup.item)); // so that a reload stays with this child
  [byId("items").hidden, byId("title").hidden] = [false, true];
}
byId("items").onchange = (event) => open(Number(event.target.value));
byId("next-item").onclick = confirm;
byId("epoch").onfocus = byId("epoch").onclick = (event) => event.target.select();
byId("epoch").onblur = goToTyped;
for (const name of Object.keys(TARGETS)) byId(`next-${name}`).onclick = (event) => jump(name, event.shiftKey ? -1 : 1);
byId("undo").onclick = undo;
byId("blind").onclick = toggleBlind;
byId("explain").onclick = explain;
byId("cleaned").onclick = ACTIONS.m;
byId("finetune").onclick = finetune;
byId("help-button").onclick = ACTIONS.h;
byId("notes-button").onclick = () => byId("notes").showModal();
byId("distrust").onclick = () => {
  place.notesRead = state.notes.length;
  showPanels();
};
byId("result-close").onclick = () => showResult(false);
panels.makeStageButtons(STAGE_KEYS, score);
panels.makeNeighbours((by) => go(place.epoch + by));
panels.showFinetuning(state.finetuning);
showResult(state.finetuning.state !== "idle");
if (setup.staged) takeStages(setup.staged);
if (place.moved) showAgain();
else goToStart();
poll();
