// The whole recording: hypnograms, spectrogram and flags on one clock, to zoom and click through.

import { GRAVE, disputed, flagNames, flagsOf, night } from "./night.js";
import {
  ALERT,
  INK,
  LEFT,
  byId,
  clamp,
  dayText,
  fill,
  freshCanvas,
  number,
  onsetOf,
  setup,
  stageColour,
  timeText,
  write,
} from "./page.js";
import { Spectrogram } from "./spectrogram.js";
import { Timeline } from "./timeline.js";

const ROWS = ["W", "REM", "N1", "N2", "N3"];
// The first row and the number of rows of each label: a coarse one spans the stages that it leaves open.
const PLACES = {
  SLEEP: [1, 4],
  NREM: [2, 3],
  LIGHT: [2, 2],
  NSWS: [2, 2],
  SWS: [4, 1],
  ACTIVE: [1, 1],
  QUIET: [2, 3],
  IS: [1, 4],
  "?": [0, 5],
  W: [0, 1],
  REM: [1, 1],
  N1: [2, 1],
  N2: [3, 1],
  N3: [4, 1],
};

export class Overview extends Timeline {
  #spectrogram = new Spectrogram();
  #drawn = "";

  tip(x) {
    const epoch = this.epochAt(x),
      { stages } = this.shown(),
      tip = byId("tip");
    tip.textContent = [
      `Epoch ${number(epoch + 1)}`,
      `${dayText(onsetOf(epoch))} ${timeText(onsetOf(epoch))}`,
      stages[epoch] && `you: ${stages[epoch]}`,
      night.stages?.[epoch] && `model: ${night.stages[epoch]}`,
      ...flagNames(epoch).map((flag) => flag.label),
    ]
      .filter(Boolean)
      .join(" · ");
    tip.hidden = x < LEFT - 4;
    tip.style.left = `${clamp(x - tip.offsetWidth / 2, 0, innerWidth - tip.offsetWidth)}px`;
  }

  /** Where a column holds many epochs, a bar's height is the stage's share, so that ten days do not fade away. */
  #hypnogram(pen, title, stages, top, height) {
    const row = height / ROWS.length;
    write(pen, title, 12, top + height / 2, { colour: INK, size: 12, bold: true });
    ROWS.forEach((name, place) => {
      write(pen, name, LEFT - 6, top + (place + 0.55) * row, { size: 9, align: "right" });
      fill(pen, "#e6eaee", LEFT, Math.round(top + (place + 0.5) * row), this.width, 1);
    });
    for (const [first, stop, x, width] of stages ? this.columns(this.length > this.width ? 2 : 1) : []) {
      const counts = {};
      let total = 0;
      for (let epoch = first; epoch < stop; epoch++) {
        if (stages[epoch]) [counts[stages[epoch]], total] = [(counts[stages[epoch]] ?? 0) + 1, total + 1];
      }
      for (const [stage, count] of Object.entries(counts)) {
        const [place, rows] = PLACES[stage],
          thick = Math.max(1.5, (rows * row - 1) * Math.sqrt(count / total));
        const colour = stage === "?" ? "#c5ccd4" : stageColour(stage);
        fill(pen, colour, x, top + (place + rows / 2) * row - thick / 2, width, thick);
      }
    }
  }

  /** A mark wherever any epoch of a column has one, paler where few do. */
  #marks(pen, top, height, colour, test) {
    for (const [first, stop, x, width] of this.columns()) {
      let count = 0;
      for (let epoch = first; epoch < stop; epoch++) count += Boolean(test(epoch));
      pen.globalAlpha = 0.3 + (0.7 * count) / (stop - first);
      if (count) fill(pen, colour, x, top, width, height);
    }
    pen.globalAlpha = 1;
  }

  #placeCursor() {
    const { epoch } = this.shown(),
      x = this.x(epoch),
      wide = Math.max(this.x(epoch + 1) - x, 1),
      cursor = byId("cursor");
    cursor.hidden = x + wide < LEFT || x > LEFT + this.width;
    Object.assign(cursor.style, { left: `${Math.round(x) - 2}px`, width: `${Math.round(wide) + 4}px` });
  }

  /** Moving from epoch to epoch only moves the cursor. */
  draw() {
    const { stages, revision, waiting } = this.shown(),
      withModel = Boolean(setup.model) && !night.blind;
    byId("overview-box").classList.toggle("alone", !withModel);
    this.#placeCursor();
    const sizes = [this.first, this.length, this.width, this.canvas.clientHeight, devicePixelRatio];
    const drawn = [...sizes, revision, night.blind, waiting, night.read, night.edition].join();
    if (drawn === this.#drawn) return;
    this.#drawn = drawn;
    const { pen, height } = freshCanvas(this.canvas),
      bottom = height - 19;
    const panel = (bottom - 23) / (withModel ? 3 : 2);
    if (withModel) fill(pen, "#f4f6f8", 0, panel + 9, LEFT + this.width, panel + 1);
    this.drawClock(pen, bottom);
    let top = 12;
    this.#hypnogram(pen, "You", stages, top, panel - 5);
    if (withModel) {
      this.#marks(pen, top + panel - 4, 3, ALERT, (at) => disputed(at, stages[at]));
      this.#hypnogram(pen, "Model", night.stages, (top += panel), panel - 5);
      if (waiting) write(pen, waiting, LEFT + this.width / 2, top + panel / 2, { align: "center", size: 12 });
    }
    this.#spectrogram.draw(pen, this, (top += panel), panel - 1);
    write(pen, "Flags", 12, (top += panel) + 6, { colour: INK, size: 11, bold: true });
    this.#marks(pen, top + 2, 7, "#d9931a", (at) => flagsOf(at));
    this.#marks(pen, top + 2, 7, ALERT, (at) => flagsOf(at) & GRAVE);
    if (night.suggested.length) write(pen, "Suggested", 12, 7, { colour: "#24703a", size: 9.5 });
    for (const at of night.suggested) {
      const x = this.x(at + 0.5);
      if (!stages[at] && x >= LEFT && x <= LEFT + this.width) fill(pen, "#2f9e55", x - 1, 3, 2, 6);
    }
  }
}
