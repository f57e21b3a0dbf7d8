// The spectrum of every epoch in view, as a picture.

import { night } from "./night.js";
import { INK, LEFT, clamp, fill, setup, write } from "./page.js";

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

export class Spectrogram {
  #picture = { key: "" };
  #range = { read: -1 };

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

  draw(pen, view, top, height) {
    const columns = view.columns(),
      bins = setup.bins,
      key = [view.first, view.length, view.width, night.read].join();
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
    fill(pen, "#e9ecef", LEFT, top, view.width, height);
    pen.save();
    pen.beginPath();
    pen.rect(LEFT, top, view.width, height);
    pen.clip();
    pen.imageSmoothingEnabled = false;
    const left = view.x(columns[0][0]);
    pen.drawImage(this.#picture.canvas, left, top, view.x(columns.at(-1)[1]) - left, height);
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
}
