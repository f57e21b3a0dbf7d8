// The parts of the page that are text: where we are, what the model thinks, what is saved, how fine-tuning went.

import { flagNames, night } from "./night.js";
import { byId, dayText, element, number, onsetOf, percent, setup, stageColour, textOn, timeText } from "./page.js";

const SHORT = { REM: "R", NREM: "N", LIGHT: "L", SLEEP: "S", NSWS: "NS", ACTIVE: "A", QUIET: "Q" };
const TITLES = { "?": "Cannot be scored", NREM: "NREM of unknown depth", IS: "Indeterminate or transitional sleep" };

function coloured(node, stage) {
  node.style.setProperty("--stage", stageColour(stage));
  node.style.setProperty("--text", textOn(stage));
  return node;
}

const row = (tag, ...cells) =>
  element("tr", {}, element("th", {}, cells[0]), ...cells.slice(1).map((cell) => element(tag, {}, cell)));

export function makeStageButtons(keys, score) {
  byId("stages").append(
    ...keys.map(([key, stage]) => {
      const title = TITLES[stage] ?? `Score ${stage}`;
      const button = element(
        "button",
        { title, value: stage, onclick: () => score(stage) },
        stage,
        element("kbd", {}, key.toUpperCase()),
      );
      return coloured(button, stage);
    }),
  );
}

export function makeNeighbours(step) {
  for (let by = -5; by <= 5; by++) byId("neighbours").append(element("button", { value: by, onclick: () => step(by) }));
}

export function showEpoch({ epoch }, scoring) {
  if (document.activeElement !== byId("epoch")) byId("epoch").value = epoch + 1;
  byId("clock").textContent = `${dayText(onsetOf(epoch))} ${timeText(onsetOf(epoch))}`;
  const chips = flagNames(epoch).map((flag) => element("span", { className: flag.grave ? "grave" : "" }, flag.label));
  if (night.suggested.includes(epoch)) chips.push(element("span", { className: "suggested" }, "Suggested"));
  byId("flags").replaceChildren(...chips);
  for (const button of byId("neighbours").children) {
    const by = Number(button.value),
      stage = scoring.stages[epoch + by];
    button.textContent = SHORT[stage] ?? stage ?? "·";
    button.title = `Epoch ${epoch + by + 1}`;
    button.disabled = stage === undefined;
    button.className = [!by && "current", Math.abs(by) > 3 && "far", scoring.isUnsaved(epoch + by) && "unsaved"]
      .filter(Boolean)
      .join(" ");
    Object.assign(button.style, { background: stage ? stageColour(stage) : "", color: stage ? textOn(stage) : "" });
  }
  for (const button of byId("stages").children) {
    button.ariaPressed = button.value === scoring.stages[epoch];
    button.classList.toggle("unsaved", button.value === scoring.stages[epoch] && scoring.isUnsaved(epoch));
  }
  byId("undo").disabled = !scoring.canUndo;
}

export function showModel({ epoch, waiting, explanation }) {
  const { blind } = night;
  byId("blind").replaceChildren(blind ? "Show model " : "Hide model ", element("kbd", {}, "B"));
  byId("blind").ariaPressed = blind;
  byId("next-disputed").disabled = !night.stages;
  const stage = night.stages?.[epoch];
  byId("explain").hidden = !stage;
  Object.assign(byId("explanation"), { hidden: explanation?.epoch !== epoch, textContent: explanation?.text ?? "" });
  if (!stage) {
    const none = blind ? "Blind scoring" : !setup.model ? "No model" : waiting || "The model has no stage here";
    byId("model-stage").textContent = none;
    return byId("probabilities").replaceChildren();
  }
  const { classes } = setup.model,
    share = (name) => night.probabilities[epoch * classes.length + classes.indexOf(name)] / 255;
  byId("model-stage").replaceChildren(
    "Model ",
    element("kbd", { title: "Confirm this stage" }, "Enter"),
    element("strong", {}, `${stage} ${percent(share(stage))}`),
  );
  byId("probabilities").replaceChildren(
    ...classes.map((name) => {
      const bar = coloured(element("div", {}, percent(share(name)), element("i"), name), name);
      bar.style.setProperty("--share", percent(share(name)));
      return bar;
    }),
  );
}

export function showProgress({ guided, stopped, sample, problem }, scoring) {
  const leading = setup.audit ? sample : guided && night.suggested.length ? night.suggested : null;
  const among = leading?.map((epoch) => scoring.stages[epoch]) ?? scoring.stages;
  const [done, inAll] = [among, scoring.stages].map((stages) => stages.filter(Boolean).length);
  const choosing = guided && !night.edition ? "Choosing epochs… " : "",
    what = setup.audit ? "checked" : leading ? "suggested scored" : "scored";
  byId("progress").textContent = among.length
    ? `${choosing}${number(done)} of ${number(among.length)} ${what}${inAll > done ? `, ${number(inAll)} in all` : ""}`
    : `Drawing the sample… ${percent(night.read / setup.count)}`;
  if (setup.audit && among.length) showItems(among.length - done);
  Object.assign(byId("progress-bar"), { max: among.length, value: done });
  byId("next-suggested").ariaPressed = guided;

  const { unsaved, refusal } = scoring,
    failed = stopped || refusal;
  byId("saved").textContent = unsaved ? (failed ? `${unsaved} not saved` : "Saving…") : stopped ? "Stopped" : "✓ Saved";
  byId("saved").className = failed ? "failed" : unsaved ? "waiting" : "";
  const lost = unsaved === 1 ? "Your last key was not saved" : `Your last ${unsaved} keys were not saved`;
  byId("trouble").textContent = stopped
    ? `The server has stopped. ${unsaved ? `${lost}; the rest is` : "All that you scored is"} in ${setup.out}. ` +
      "Run the same sleepnet review command again, and go on at the address that it prints."
    : refusal && `Not saved: ${refusal} Keep this page open: it goes on trying.`;
  byId("trouble").textContent ||= problem;
  byId("trouble").hidden = !failed && !problem;
  document.body.classList.toggle("stopped", stopped);
}

/** The children of a study, each with what is `left` of its audit. */
function showItems(left) {
  setup.items[setup.item].left = left;
  const menu = byId("items");
  setup.items.forEach((item, at) => {
    const status = item.unreadable ? "cannot be opened" : item.left ? `${number(item.left)} left` : "finished";
    const option = menu.options[at] ?? menu.appendChild(new Option("", at, false, at === setup.item));
    if (option.text !== `${item.title}: ${status}`) option.text = `${item.title}: ${status}`;
  });
}

/** The next child of a study whose audit is not finished, or -1. */
export function nextItem() {
  const open = (item, at) => at !== setup.item && item.left > 0 && !item.unreadable;
  const later = setup.items.findIndex((item, at) => at > setup.item && open(item, at));
  return later < 0 ? setup.items.findIndex(open) : later;
}

export function showAudit(result) {
  byId("audit").hidden = !result;
  if (!result) return;
  const [header, ...rows] = result.table,
    next = setup.items[nextItem()];
  byId("audit-agreement").textContent = result.agreement;
  byId("audit-table").replaceChildren(...(header ? [row("th", ...header)] : []), ...rows.map((one) => row("td", ...one)));
  byId("audit-text").replaceChildren(...result.lines.map((line) => element("p", {}, line)));
  byId("next-item").hidden = !next;
  byId("next-item").replaceChildren(`Go on with ${next?.title} `, element("kbd", {}, "Enter"));
}

/** What the terminal says too. A warning not to trust the stages stands on the page itself. */
export function showNotes(notes, { notesRead }) {
  const grave = notes.slice(notesRead).findLast((note) => note.grave);
  Object.assign(byId("distrust"), { hidden: !grave, textContent: grave?.text ?? "" });
  Object.assign(byId("notes-button"), {
    hidden: !notes.length,
    textContent: notes.length === 1 ? "1 note" : `${notes.length} notes`,
  });
  byId("notes-list").replaceChildren(...notes.map((note) => element("li", {}, note.text)));
}

export function showFinetuning(job) {
  const running = job.state === "running";
  byId("finetune").disabled = running;
  byId("finetune").textContent = running ? `Fine-tuning… ${percent(job.share)}` : "Fine-tune";
  byId("result-title").textContent =
    { running: job.step, done: "The model is fine-tuned", failed: "The model was not fine-tuned" }[job.state] ?? "";
  Object.assign(byId("result-bar"), { hidden: !running, value: job.share });
  const kappa = (scores) => scores.kappa?.toFixed(2) ?? "–",
    { before, after, epochs } = job.agreement ?? {};
  byId("result-table").replaceChildren(
    ...(epochs
      ? [
          row("th", `On ${number(epochs)} epochs held back`, "Before", "After"),
          row("td", "Agreement with you", percent(before.accuracy), percent(after.accuracy)),
          row("td", "Cohen's κ", kappa(before), kappa(after)),
        ]
      : []),
  );
  const lines = running ? ["You can go on scoring meanwhile."] : job.lines;
  byId("result-text").replaceChildren(...lines.map((line) => element("p", {}, line)));
}
