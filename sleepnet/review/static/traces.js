// The epoch's signals, drawn as on a polysomnograph: a second to each grid line, and a fixed scale in µV.

import {
  ACCENT,
  ALERT,
  EPOCH,
  INK,
  LEFT,
  MUTED,
  RIGHT,
  RULE,
  byId,
  clamp,
  fill,
  freshCanvas,
  onsetOf,
  setup,
  stageColour,
  textOn,
  timeText,
  write,
} from "./page.js";
import { ask } from "./server.js";

const TOP = 20,
  BOTTOM = 18,
  TALLEST_LANE = 190;
const PIXELS_PER_MM = 96 / 25.4;
const COLOURS = { eog: "#1d5fa8", eeg: "#14191f", emg: "#24703a", ecg: "#a3342c", other: "#6a4c93" };
const SCALE_BARS = [5, 10, 20, 50, 100, 200, 500, 1000, 2000]; // µV
const KEPT_EPOCHS = 24;
const MOST_SQUEEZE = 0.35; // of the distance between lanes, to make room for the outer ones
const HEADROOM = 150; // µV beyond the outer leads' baselines, so that ordinary slow waves move no lane

function spread(samples) {
  const sorted = samples.filter(Number.isFinite).sort();
  const [low, middle, high] = [0.02, 0.5, 0.98].map((share) => sorted[Math.floor(share * sorted.length)]);
  return { middle, size: high - low };
}

export class Traces {
  #canvas = byId("traces");
  #fetched = new Map();
  #sizes = new Map(); // of leads without a unit, as first seen, so that epochs can be compared
  #ruler = null;
  #view = null;
  #banded = "";

  constructor(montage, shown) {
    Object.assign(this, { montage, shown });
    const canvas = this.#canvas,
      at = (event) => [event.offsetX, event.offsetY];
    canvas.onpointerdown = (event) => {
      this.#ruler = { from: at(event), to: at(event), held: true };
      canvas.setPointerCapture(event.pointerId);
      this.draw();
    };
    canvas.onpointermove = (event) => {
      if (!this.#ruler?.held) return;
      this.#ruler.to = at(event);
      this.draw();
    };
    canvas.onpointerup = () => this.#ruler && (this.#ruler.held = false);
  }

  get epoch() {
    return this.#view?.epoch;
  }

  get #stagesInSight() {
    return this.shown()
      .stages.slice(Math.max(this.epoch - 1, 0), this.epoch + 2)
      .join()
      .concat(this.shown().unscoredText, this.shown().explanation?.epoch);
  }

  /** Draw again only if a stage in sight, or what is said of it, has changed. */
  update() {
    if (this.#view === this.wanted && this.#view && this.#banded !== this.#stagesInSight) this.draw();
  }

  /** The request for an epoch's samples. It holds them as its `buffer` once they have come. */
  #fetch(epoch) {
    const { around: context, notch } = this.montage;
    const traces = this.montage.shown.map(({ terms, low, high, cleaned }) => ({ terms, low, high, notch, cleaned }));
    const body = { epoch, context, traces },
      key = JSON.stringify(body);
    const request = this.#fetched.get(key) ?? {};
    request.done ??= ask("traces", body).then(async (response) => (request.buffer = await response.arrayBuffer()));
    request.done.catch(() => this.#fetched.delete(key));
    this.#fetched.delete(key);
    this.#fetched.set(key, request);
    if (this.#fetched.size > KEPT_EPOCHS) this.#fetched.delete(this.#fetched.keys().next().value);
    return request;
  }

  /** Draw an epoch, and fetch those that are likely to be asked for next. */
  async show(epoch, likely) {
    const view = (this.wanted = { epoch, leads: this.montage.shown, context: this.montage.around });
    const request = this.#fetch(epoch);
    if (!request.buffer) {
      if (this.epoch !== epoch) this.#take(null); // never leave one epoch's signal under another's number
      await request.done;
      if (view !== this.wanted) return;
    }
    const length = (EPOCH + 2 * view.context) * setup.rate;
    view.samples = view.leads.map((_, row) => new Float32Array(request.buffer, 4 * row * length, length));
    this.#take(view);
    for (const next of likely) if (next >= 0 && next < setup.count) this.#fetch(next);
  }

  #take(view) {
    [this.#view, this.#ruler] = [view, null];
    this.draw();
    this.#canvas.dataset.epoch = view ? view.epoch + 1 : "";
  }

  /** Pixels to a unit of the signal, and the value at the middle of the lane. */
  #scale(lead, samples, lane) {
    const centre = lead.low ? 0 : spread(samples).middle;
    if (lead.inMicrovolts) return { centre, pixels: PIXELS_PER_MM / lead.sensitivity };
    if (!this.#sizes.get(lead.name)) this.#sizes.set(lead.name, spread(samples).size);
    return { centre, pixels: (Math.min(0.5 * lane, 30) * 10) / lead.sensitivity / (this.#sizes.get(lead.name) || 1) };
  }

  #grid(pen, x, height) {
    const { epoch, context } = this.#view;
    for (let second = -context; second <= EPOCH + context; second++) {
      const strong = second % 5 === 0,
        at = Math.round(x(second));
      if (strong || context < EPOCH) fill(pen, strong ? "#d3d9e0" : "#edf0f3", at, TOP, 1, height - TOP - BOTTOM);
      if (second % (context < EPOCH ? 5 : 15) === 0 && onsetOf(epoch) + second >= 0) {
        write(pen, timeText(onsetOf(epoch) + second), at, height - 8, { align: "center", size: 10.5 });
      }
    }
  }

  /** A band over each epoch, with the user's stage. */
  #bands(pen, x) {
    const { epoch, context } = this.#view,
      { stages } = this.shown();
    this.#banded = this.#stagesInSight;
    for (const step of context ? [-1, 0, 1] : [0]) {
      const stage = stages[epoch + step];
      if (stage === undefined) continue;
      const from = x(Math.max(step * EPOCH, -context)),
        to = x(Math.min((step + 1) * EPOCH, EPOCH + context));
      pen.globalAlpha = step ? 0.4 : 1;
      fill(pen, stage ? stageColour(stage) : "#eef1f4", from + 1, 2, to - from - 1, TOP - 3);
      pen.globalAlpha = 1;
      const text = stage === "?" && !step ? "Cannot be scored" : (stage ?? (step ? "" : this.shown().unscoredText));
      const colour = stage ? (step ? INK : textOn(stage)) : MUTED;
      write(pen, text, (from + to) / 2, TOP / 2 + 1, { align: "center", size: 12, bold: Boolean(stage), colour });
    }
  }

  #label(pen, lead, middle, pixels, lane, right) {
    const band = [lead.low, lead.high].some(Boolean) ? `${lead.low || 0}–${lead.high || "∞"} Hz` : "unfiltered";
    const roomy = lane >= 28;
    write(pen, lead.name, 12, middle - 7 * roomy, {
      colour: COLOURS[lead.kind],
      size: 12,
      bold: true,
      most: LEFT - 18,
    });
    if (roomy) write(pen, lead.cleaned ? `${band}, cleaned` : band, 12, middle + 7, { size: 10, most: LEFT - 16 });
    if (!lead.inMicrovolts) return lead.kind === "other" || write(pen, "no unit", right + 6, middle, { size: 10 });
    const fitting = SCALE_BARS.findLast((size) => size * pixels <= Math.min(0.6 * lane, 45)) ?? SCALE_BARS[0];
    const size = lead.kind === "eeg" ? 75 : fitting,
      tall = size * pixels;
    fill(pen, MUTED, right + 5, middle - tall / 2, 1.5, tall);
    write(pen, size, right + 10, middle - 5, { size: 10 });
    write(pen, "µV", right + 10, middle + 6, { size: 10 });
    if (lead.kind !== "eeg") return;
    Object.assign(pen, { strokeStyle: "#dd9a94", lineWidth: 1 });
    pen.setLineDash([4, 4]);
    pen.beginPath();
    for (const y of [middle - tall / 2, middle + tall / 2]) {
      pen.moveTo(LEFT, Math.round(y) + 0.5);
      pen.lineTo(right, Math.round(y) + 0.5);
    }
    pen.stroke();
    pen.setLineDash([]);
  }

  #measure(pen, lanes, secondWide) {
    const { from, to } = this.#ruler,
      [wide, tall] = [to[0] - from[0], to[1] - from[1]];
    if (Math.hypot(wide, tall) < 4 || !lanes.length) return;
    const lane = measuredLane(lanes, from, to, secondWide / setup.rate);
    const seconds = Math.abs(wide) / secondWide;
    const parts = [lane.lead.name, `${seconds.toFixed(2)} s`, seconds > 0.01 && `${(1 / seconds).toPrecision(2)} Hz`];
    if (lane.lead.inMicrovolts) parts.push(`${Math.round(Math.abs(tall) / lane.pixels)} µV`);
    fill(pen, `${ACCENT}28`, ...from, wide, tall);
    pen.strokeStyle = ACCENT;
    pen.strokeRect(...from, wide, tall);
    const text = (this.#canvas.dataset.ruler = parts.filter(Boolean).join(" · ")),
      box = 16 + 6.4 * text.length;
    const x = clamp(Math.min(from[0], to[0]), 0, this.#canvas.clientWidth - box),
      y = Math.max(Math.min(from[1], to[1]) - 22, 0);
    fill(pen, INK, x, y, box, 19);
    write(pen, text, x + box / 2, y + 10, { colour: "white", size: 12, align: "center", most: box });
  }

  /** Each lead's baseline, scale and `y` of a value. The outer leads get the room that their waves need. */
  #lanes(room) {
    const { leads, samples } = this.#view;
    const lanes = leads.map((lead, row) => {
      const { centre, pixels } = this.#scale(lead, samples[row], room / leads.length);
      const sign = this.montage.negativeUp && ["eeg", "eog", "emg"].includes(lead.kind) ? 1 : -1;
      return { lead, pixels, samples: samples[row], down: (value) => sign * (value - centre) * pixels };
    });
    if (!lanes.length) return { lanes };
    const even = room / lanes.length;
    const extra = ({ lead, pixels, samples, down }, outward) => {
      const usual = lead.inMicrovolts && ["eeg", "eog"].includes(lead.kind) ? HEADROOM * pixels : 0;
      const reach = samples.reduce((most, value) => Math.max(most, outward * down(value) || 0), 0) + 2;
      return Math.max(0, Math.max(Math.min(usual, room / 5), reach) - even / 2);
    };
    const wanted = [extra(lanes[0], -1), extra(lanes.at(-1), 1)],
      given = Math.min(1, (MOST_SQUEEZE * (room - even)) / (wanted[0] + wanted[1] || 1));
    const [above, below] = wanted.map((pixels) => even / 2 + given * pixels),
      between = room - above - below;
    const lane = lanes.length > 1 ? Math.min(between / (lanes.length - 1), TALLEST_LANE) : TALLEST_LANE;
    lanes.forEach((one, row) => {
      one.middle = TOP + above + between / 2 + (row - (lanes.length - 1) / 2) * lane;
      one.y = (value) => clamp(one.middle + one.down(value), -room, 3 * room); // far outside: a flat top would mislead
    });
    return { lanes, lane };
  }

  /** Shade the seconds without which the model's stage would be less likely. */
  #explain(pen, x, room) {
    const { explanation } = this.shown();
    if (explanation?.epoch !== this.epoch) return;
    explanation.shades.forEach((shade, part, { length }) => {
      const [from, to] = [x((part * EPOCH) / length), x(((part + 1) * EPOCH) / length)];
      fill(pen, `rgb(232 150 30 / ${0.5 * shade})`, from, TOP, to - from, room);
    });
  }

  draw() {
    const { pen, width, height } = freshCanvas(this.#canvas);
    if (!this.#view) return write(pen, "Waiting for the signal…", width / 2, height / 2, { align: "center", size: 15 });
    const { leads, samples, context } = this.#view,
      right = width - RIGHT,
      room = height - TOP - BOTTOM;
    const secondWide = (right - LEFT) / (EPOCH + 2 * context),
      x = (second) => LEFT + (second + context) * secondWide;
    const { lanes, lane } = this.#lanes(room);
    this.#explain(pen, x, room);
    this.#grid(pen, x, height);
    this.#bands(pen, x);
    lanes.forEach(({ lead, middle, pixels, y }, row) => {
      this.#label(pen, lead, middle, pixels, lane, right);
      Object.assign(pen, {
        strokeStyle: COLOURS[lead.kind],
        lineWidth: devicePixelRatio > 1 ? 0.75 : 0.9,
        lineJoin: "bevel",
      });
      strokeSamples(pen, samples[row], secondWide / setup.rate, lead.high && lead.high <= 35 ? 2 : 1, y);
    });
    for (const [from, to] of [
      [-context, 0],
      [EPOCH, EPOCH + context],
    ]) {
      fill(pen, "#eef1f488", x(from), TOP, x(to) - x(from), room);
    }
    for (const second of [0, EPOCH]) fill(pen, context ? MUTED : RULE, Math.round(x(second)), TOP, 1, room);
    const own = samples[0]?.subarray(context * setup.rate, (context + EPOCH) * setup.rate);
    if (!own?.some(Number.isFinite)) {
      const text = own ? "Nothing was recorded in this epoch" : "Choose the signals to show under Leads";
      write(pen, text, x(EPOCH / 2), TOP + room / 2 - 14, { align: "center", size: 15 });
    }
    const cut = ({ lead, samples, y }) =>
      ["eeg", "eog"].includes(lead.kind) && samples.some((value) => y(value) < 0 || y(value) > height);
    if (lanes.some(cut)) write(pen, "Too large: press ↓", 12, TOP / 2 + 1, { colour: ALERT, most: LEFT - 16 });
    if (this.#ruler) this.#measure(pen, lanes, secondWide);
  }
}

/** The lane whose trace the ruler lies on. A large wave reaches into other lanes, so the nearest baseline won't do. */
function measuredLane(lanes, from, to, step) {
  const sampleAt = (x) => Math.max(0, Math.round((x - LEFT) / step));
  const span = [sampleAt(Math.min(from[0], to[0]) - 4), sampleAt(Math.max(from[0], to[0]) + 4) + 1];
  const distances = lanes.map(({ samples, y, middle }) => {
    const ys = Array.from(samples.subarray(...span), y).filter(Number.isFinite);
    const [top, bottom] = ys.reduce(([low, high], at) => [Math.min(low, at), Math.max(high, at)], [middle, middle]);
    const off = (at) => Math.max(top - at, at - bottom, 0);
    return 2 * off(from[1]) + off(to[1]) + Math.abs(middle - from[1]) / 100;
  });
  return lanes[distances.indexOf(Math.min(...distances))];
}

/** A line through the samples, broken at gaps. It is stroked in pieces: one long, crossing path is slow to draw. */
function strokeSamples(pen, samples, step, stride, y) {
  for (let first = 0; first < samples.length; first += 200) {
    pen.beginPath();
    let down = false;
    for (let at = first; at <= first + 200 && at < samples.length; at += stride) {
      const known = !Number.isNaN(samples[at]);
      if (known) pen[down ? "lineTo" : "moveTo"](LEFT + at * step, y(samples[at]));
      down = known;
    }
    pen.stroke();
  }
}
