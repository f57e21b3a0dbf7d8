// The whole recording: hypnograms, spectrogram and flags on one clock, to zoom and click through.

import { GRAVE, disputed, flagNames, flagsOf, night } from "./night.js";
import {
  ALERT,
  EPOCH,
  INK,
  RULE,
  byId,
  clamp,
  clockZero,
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

const LEFT = 112,
  RIGHT = 48,
  FEWEST_EPOCHS = 30;
const ROWS = ["W", "REM", "N1", "N2", "N3"];
// The first row and the number of rows of each label: a coarse one spans the stages that it leaves open.
const PLACES = {
  SLEEP: [1, 4],
  NREM: [2, 3],
  LIGHT: [2, 2],
  NSWS: [2, 2],
  SWS: [4, 1],
  "?": [0, 5],
  W: [0, 1],
  REM: [1, 1],
  N1: [2, 1],
  N2: [3, 1],
  N3: [4, 1],
};
const TICK_MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 10080];

export class Overview {
  #canvas = byId("overview");
  #first = 0;
  #length = setup.count;
  #picture = { key: "" };
  #range = { read: -1 };
  #drawn = "";

  /** `shown` gives the page's current epoch, stages and mode. */
  constructor(shown, go) {
    this.shown = shown;
    const canvas = this.#canvas;
    let press = null;
    canvas.onpointerdown = (event) => {
      press = { x: event.offsetX, first: this.#first, moved: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (press && (press.moved ||= Math.abs(event.offsetX - press.x) > 4)) {
        this.#show(press.first - ((event.offsetX - press.x) / this.#width) * this.#length, this.#length);
      }
      this.#tip(event.offsetX);
    };
    canvas.onpointerup = (event) => {
      if (press && !press.moved && event.offsetX >= LEFT - 4) go(this.#epochAt(event.offsetX));
      press = null;
    };
    canvas.onpointerleave = () => (byId("tip").hidden = true);
    canvas.addEventListener(
      "wheel",
      (event) => {
        event.preventDefault();
        const step = event.deltaMode ? 30 : 1; // some browsers count lines
        this.#first += ((event.deltaX * step) / this.#width) * this.#length;
        this.#zoom(Math.exp(clamp(event.deltaY * step, -200, 200) / 300), this.#placeAt(event.offsetX));
      },
      { passive: false },
    );
    byId("zoom-in").onclick = () => this.#zoom(1 / 3);
    byId("zoom-out").onclick = () => this.#zoom(3);
    byId("zoom-all").onclick = () => this.#show(0, setup.count);
  }

  get #width() {
    return this.#canvas.clientWidth - LEFT - RIGHT;
  }
  #x(epoch) {
    return LEFT + ((epoch - this.#first) / this.#length) * this.#width;
  }
  #placeAt(x) {
    return this.#first + clamp((x - LEFT) / this.#width, 0, 1) * this.#length;
  }
  #epochAt(x) {
    return clamp(Math.floor(this.#placeAt(x)), 0, setup.count - 1);
  }

  #show(first, length) {
    this.#length = length;
    this.#first = clamp(first, 0, setup.count - length);
    this.draw();
  }

  /** Around a place, which stays where it is; without one, around the current epoch. */
  #zoom(factor, place) {
    const length = Math.min(Math.max(this.#length * factor, FEWEST_EPOCHS), setup.count);
    const share = place === undefined ? 0.5 : (place - this.#first) / this.#length;
    this.#show((place ?? this.shown().epoch + 0.5) - share * length, length);
  }

  follow(epoch) {
    if (epoch >= this.#first && epoch + 1 <= this.#first + this.#length) return;
    this.#first = clamp(epoch - this.#length / 4, 0, setup.count - this.#length);
  }

  #tip(x) {
    const epoch = this.#epochAt(x),
      { stages, blind } = this.shown(),
      tip = byId("tip");
    tip.textContent = [
      `Epoch ${number(epoch + 1)}`,
      `${dayText(onsetOf(epoch))} ${timeText(onsetOf(epoch))}`,
      stages[epoch] && `you: ${stages[epoch]}`,
      !blind && night.stages?.[epoch] && `model: ${night.stages[epoch]}`,
      ...flagNames(epoch, blind).map((flag) => flag.label),
    ]
      .filter(Boolean)
      .join(" · ");
    tip.hidden = x < LEFT - 4;
    tip.style.left = `${clamp(x - tip.offsetWidth / 2, 0, innerWidth - tip.offsetWidth)}px`;
  }

  /** Runs of epochs as [first, stop, x, width], each at least a pixel wide. */
  #columns(pixels = 1) {
    const size = Math.max(1, Math.ceil((pixels * this.#length) / this.#width)),
      columns = [];
    const stop = Math.min(setup.count, Math.ceil(this.#first + this.#length));
    for (let first = Math.floor(this.#first / size) * size; first < stop; first += size) {
      const last = Math.min(first + size, setup.count),
        x = Math.max(LEFT, Math.round(this.#x(first)));
      columns.push([first, last, x, Math.min(LEFT + this.#width, Math.round(this.#x(last))) - x]);
    }
    return columns;
  }

  /** Where a column holds many epochs, a bar's height is the stage's share, so that ten days do not fade away. */
  #hypnogram(pen, title, stages, top, height) {
    const row = height / ROWS.length;
    write(pen, title, 12, top + height / 2, { colour: INK, size: 12, bold: true });
    ROWS.forEach((name, place) => {
      write(pen, name, LEFT - 6, top + (place + 0.55) * row, { size: 9, align: "right" });
      fill(pen, "#e6eaee", LEFT, Math.round(top + (place + 0.5) * row), this.#width, 1);
    });
    for (const [first, stop, x, width] of stages ? this.#columns(this.#length > this.#width ? 2 : 1) : []) {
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

  /** One range of colours for the whole recording, so that hours can be compared. */
  #colourRange() {
    if (this.#range.read !== night.read) {
      const stride = 1 + setup.bins * Math.floor(night.read / 1000); // steps through every frequency in turn
      const sample = Uint8Array.from(
        { length: (night.read * setup.bins) / stride },
        (_, at) => night.spectra[at * stride],
      );
      const sorted = sample.filter(Boolean).sort();
      const [low, high] = [0.04, 0.99].map((share) => sorted[Math.floor(share * sorted.length)] ?? 0);
      this.#range = { read: night.read, low, high: Math.max(high, low + 1) };
    }
    return this.#range;
  }

  #spectrogram(pen, top, height) {
    const columns = this.#columns(),
      bins = setup.bins,
      key = [this.#first, this.#length, this.#width, night.read].join();
    if (this.#picture.key !== key) {
      const image = new ImageData(columns.length, bins),
        { low, high } = this.#colourRange();
      columns.forEach(([first, stop], column) => {
        for (let bin = 0; bin < bins; bin++) {
          let sum = 0,
            known = 0;
          for (let at = first * bins + bin; at < stop * bins; at += bins) {
            sum += night.spectra[at];
            known += night.spectra[at] > 0;
          }
          if (known)
            image.data.set(
              colourOf((sum / known - low) / (high - low)),
              4 * ((bins - 1 - bin) * columns.length + column),
            );
        }
      });
      const canvas = Object.assign(document.createElement("canvas"), { width: columns.length, height: bins });
      canvas.getContext("2d").putImageData(image, 0, 0);
      this.#picture = { key, canvas };
    }
    fill(pen, "#e9ecef", LEFT, top, this.#width, height);
    pen.save();
    pen.beginPath();
    pen.rect(LEFT, top, this.#width, height);
    pen.clip();
    pen.imageSmoothingEnabled = false;
    const left = this.#x(columns[0][0]);
    pen.drawImage(this.#picture.canvas, left, top, this.#x(columns.at(-1)[1]) - left, height);
    pen.restore();
    write(pen, "Spectrum", 12, top + height / 2 - 7, { colour: INK, size: 12, bold: true, most: 62 });
    write(pen, setup.channel || "no EEG found", 12, top + height / 2 + 7, { size: 10, most: 66 });
    for (const hertz of [2, 14, 27]) {
      write(pen, hertz === 27 ? "27 Hz" : hertz, LEFT - 6, top + height * (1 - hertz / 30), {
        size: 9,
        align: "right",
      });
    }
  }

  /** A mark wherever any epoch of a column has one, paler where few do. */
  #marks(pen, top, height, colour, test) {
    for (const [first, stop, x, width] of this.#columns()) {
      let count = 0;
      for (let epoch = first; epoch < stop; epoch++) count += Boolean(test(epoch));
      pen.globalAlpha = 0.3 + (0.7 * count) / (stop - first);
      if (count) fill(pen, colour, x, top, width, height);
    }
    pen.globalAlpha = 1;
  }

  #clock(pen, top) {
    const [from, to] = [onsetOf(this.#first), onsetOf(this.#first + this.#length)];
    const step = 60 * (TICK_MINUTES.find((minutes) => (60 * minutes * this.#width) / (to - from) >= 85) ?? 10080);
    let day = null;
    for (let at = Math.ceil((from + clockZero) / step) * step - clockZero; at <= to; at += step) {
      const x = Math.round(this.#x((at - setup.offset) / EPOCH)),
        fresh = dayText(at) !== day;
      day = dayText(at);
      fill(pen, RULE, x, 6, 1, top - 3);
      const text = day && step >= 86400 ? day : `${fresh ? day : ""} ${timeText(at, false)}`.trim();
      write(pen, text, x, top + 10, { align: "center", size: 10.5 });
    }
  }

  #placeCursor() {
    const { epoch } = this.shown(),
      x = this.#x(epoch),
      wide = Math.max(this.#x(epoch + 1) - x, 1),
      cursor = byId("cursor");
    cursor.hidden = x + wide < LEFT || x > LEFT + this.#width;
    Object.assign(cursor.style, { left: `${Math.round(x) - 2}px`, width: `${Math.round(wide) + 4}px` });
  }

  /** Moving from epoch to epoch only moves the cursor. */
  draw() {
    const { stages, revision, blind, waiting } = this.shown(),
      withModel = Boolean(setup.model) && !blind;
    byId("overview-box").classList.toggle("alone", !withModel);
    this.#placeCursor();
    const sizes = [this.#first, this.#length, this.#width, this.#canvas.clientHeight, devicePixelRatio];
    const drawn = [...sizes, revision, blind, waiting, night.read, night.edition].join();
    if (drawn === this.#drawn) return;
    this.#drawn = drawn;
    const { pen, height } = freshCanvas(this.#canvas),
      bottom = height - 19;
    const panel = (bottom - 23) / (withModel ? 3 : 2);
    if (withModel) fill(pen, "#f4f6f8", 0, panel + 9, LEFT + this.#width, panel + 1);
    this.#clock(pen, bottom);
    let top = 12;
    this.#hypnogram(pen, "You", stages, top, panel - 5);
    if (withModel) {
      this.#marks(pen, top + panel - 4, 3, ALERT, (at) => disputed(at, stages[at]));
      this.#hypnogram(pen, "Model", night.stages, (top += panel), panel - 5);
      if (waiting) write(pen, waiting, LEFT + this.#width / 2, top + panel / 2, { align: "center", size: 12 });
    }
    this.#spectrogram(pen, (top += panel), panel - 1);
    write(pen, "Flags", 12, (top += panel) + 6, { colour: INK, size: 11, bold: true });
    this.#marks(pen, top + 2, 7, "#d9931a", (at) => flagsOf(at, blind));
    this.#marks(pen, top + 2, 7, ALERT, (at) => flagsOf(at, blind) & GRAVE);
    if (night.suggested.length) write(pen, "Suggested", 12, 7, { colour: "#24703a", size: 9.5 });
    for (const at of night.suggested) {
      const x = this.#x(at + 0.5);
      if (!stages[at] && x >= LEFT && x <= LEFT + this.#width) fill(pen, "#2f9e55", x - 1, 3, 2, 6);
    }
  }
}

// From dark blue through green to yellow, growing lighter all the way.
const RAMP = [
  [40, 16, 80],
  [56, 84, 140],
  [34, 144, 140],
  [96, 200, 96],
  [252, 232, 40],
];
const COLOURS = Array.from({ length: 256 }, (_, level) => {
  const place = (level / 256) * (RAMP.length - 1),
    below = Math.floor(place);
  return [...RAMP[below].map((value, part) => value + (place - below) * (RAMP[below + 1][part] - value)), 255];
});
const colourOf = (share) => COLOURS[Math.round(255 * clamp(share, 0, 1))];
