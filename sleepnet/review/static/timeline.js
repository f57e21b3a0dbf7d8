// The overview's time axis: which epochs are in view, and zooming, dragging and clicking on it.

import {
  EPOCH,
  LEFT,
  RIGHT,
  RULE,
  byId,
  clamp,
  clockZero,
  dayText,
  fill,
  onsetOf,
  setup,
  timeText,
  write,
} from "./page.js";

const FEWEST_EPOCHS = 30;
const TICK_MINUTES = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 10080];

/** A subclass gives `draw()`, and `tip(x)` for the pointer. */
export class Timeline {
  canvas = byId("overview");
  first = 0;
  length = setup.count;

  /** `shown` gives the page's current epoch, stages and mode. */
  constructor(shown, go) {
    this.shown = shown;
    const canvas = this.canvas;
    let press = null;
    canvas.onpointerdown = (event) => {
      press = { x: event.offsetX, first: this.first, moved: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (press && (press.moved ||= Math.abs(event.offsetX - press.x) > 4)) {
        this.#show(press.first - ((event.offsetX - press.x) / this.width) * this.length, this.length);
      }
      this.tip(event.offsetX);
    };
    canvas.onpointerup = (event) => {
      if (press && !press.moved && event.offsetX >= LEFT - 4) go(this.epochAt(event.offsetX));
      press = null;
    };
    canvas.onpointerleave = () => (byId("tip").hidden = true);
    canvas.addEventListener(
      "wheel",
      (event) => {
        event.preventDefault();
        const step = event.deltaMode ? 30 : 1; // some browsers count lines
        this.first += ((event.deltaX * step) / this.width) * this.length;
        this.#zoom(Math.exp(clamp(event.deltaY * step, -200, 200) / 300), this.placeAt(event.offsetX));
      },
      { passive: false },
    );
    byId("zoom-in").onclick = () => this.#zoom(1 / 3);
    byId("zoom-out").onclick = () => this.#zoom(3);
    byId("zoom-all").onclick = () => this.#show(0, setup.count);
  }

  get width() {
    return this.canvas.clientWidth - LEFT - RIGHT;
  }
  x(epoch) {
    return LEFT + ((epoch - this.first) / this.length) * this.width;
  }
  placeAt(x) {
    return this.first + clamp((x - LEFT) / this.width, 0, 1) * this.length;
  }
  epochAt(x) {
    return clamp(Math.floor(this.placeAt(x)), 0, setup.count - 1);
  }

  #show(first, length) {
    this.length = length;
    this.first = clamp(first, 0, setup.count - length);
    this.draw();
  }

  /** Around a place, which stays where it is; without one, around the current epoch. */
  #zoom(factor, place) {
    const length = Math.min(Math.max(this.length * factor, FEWEST_EPOCHS), setup.count);
    const share = place === undefined ? 0.5 : (place - this.first) / this.length;
    this.#show((place ?? this.shown().epoch + 0.5) - share * length, length);
  }

  follow(epoch) {
    if (epoch >= this.first && epoch + 1 <= this.first + this.length) return;
    this.first = clamp(epoch - this.length / 4, 0, setup.count - this.length);
  }

  /** Runs of epochs as [first, stop, x, width], each at least a pixel wide. */
  columns(pixels = 1) {
    const size = Math.max(1, Math.ceil((pixels * this.length) / this.width)),
      columns = [];
    const stop = Math.min(setup.count, Math.ceil(this.first + this.length));
    for (let first = Math.floor(this.first / size) * size; first < stop; first += size) {
      const last = Math.min(first + size, setup.count),
        x = Math.max(LEFT, Math.round(this.x(first)));
      columns.push([first, last, x, Math.min(LEFT + this.width, Math.round(this.x(last))) - x]);
    }
    return columns;
  }

  drawClock(pen, top) {
    const [from, to] = [onsetOf(this.first), onsetOf(this.first + this.length)];
    const step = 60 * (TICK_MINUTES.find((minutes) => (60 * minutes * this.width) / (to - from) >= 85) ?? 10080);
    let day = null;
    for (let at = Math.ceil((from + clockZero) / step) * step - clockZero; at <= to; at += step) {
      const x = Math.round(this.x((at - setup.offset) / EPOCH)),
        fresh = dayText(at) !== day;
      day = dayText(at);
      fill(pen, RULE, x, 6, 1, top - 3);
      const text = day && step >= 86400 ? day : `${fresh ? day : ""} ${timeText(at, false)}`.trim();
      write(pen, text, x, top + 10, { align: "center", size: 10.5 });
    }
  }
}
