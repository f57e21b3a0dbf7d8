// What the server said when it made the page, and what every part needs to draw and to name things.

export const setup = JSON.parse(document.getElementById("setup").textContent);
export const EPOCH = 30;
export const LEFT = 112; // pixels beside both charts
export const RIGHT = 48;
export const INK = "#1f2933",
  MUTED = "#5c6875",
  RULE = "#dde2e7",
  ACCENT = "#2b6cb0",
  ALERT = "#b3261e";
export const byId = (id) => document.getElementById(id);
export const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
export const number = (value) => value.toLocaleString("en-GB");
export const percent = (share) => `${Math.round(100 * share)}%`;

/** Text goes in as text, never as markup: channel labels and file names are the user's. */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const stageColour = (stage) => (stage === "?" ? "#8b95a1" : (setup.colours[stage] ?? "#7b6fa8"));
export const textOn = (stage) => (["W", "N1"].includes(stage) ? INK : "white");

/** One letter an epoch, as the server sends stages; null where there is none. */
export function stagesOf(letters) {
  const stages = new Array(letters.length).fill(null);
  for (let at = 0; at < letters.length; at++)
    if (letters[at] !== ".") stages[at] = setup.labels[letters.charCodeAt(at) - 97];
  return stages;
}

export const onsetOf = (epoch) => setup.offset + EPOCH * epoch;

// The recorder's clock is carried as UTC, so that the browser's own time zone plays no part.
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const two = (value) => String(value).padStart(2, "0");
export const clockZero = setup.clock ?? 0;
const onTheClock = (seconds) =>
  setup.clockChanges.reduce((time, [onset, by]) => time + (seconds >= onset ? by : 0), clockZero + seconds);

export function timeText(seconds, withSeconds = true) {
  const whole = Math.floor(onTheClock(seconds) + 1e-3);
  const hours = setup.clock === null ? `+${Math.floor(whole / 3600)}` : two(Math.floor(whole / 3600) % 24);
  return `${hours}:${two(Math.floor(whole / 60) % 60)}` + (withSeconds ? `:${two(whole % 60)}` : "");
}

export function dayText(seconds) {
  if (setup.clock === null) return "";
  if (!setup.dated) return `Day ${Math.floor((clockZero + seconds) / 86400) + 1}`;
  const date = new Date(onTheClock(seconds) * 1000);
  return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
}

/** Size a canvas to the screen's own pixels, and clear it. Drawing is then in CSS pixels. */
export function freshCanvas(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const size = { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  const pen = canvas.getContext("2d", { alpha: false });
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  fill(pen, "white", 0, 0, width + 1, height + 1);
  pen.textBaseline = "middle";
  return { pen, width, height };
}

const family = getComputedStyle(document.documentElement).fontFamily;

export function write(pen, text, x, y, { size = 11, colour = MUTED, align = "left", bold = false, most } = {}) {
  Object.assign(pen, { font: `${bold ? 600 : 400} ${size}px ${family}`, fillStyle: colour, textAlign: align });
  pen.fillText(text, x, y, most);
}

export function fill(pen, colour, x, y, width, height) {
  pen.fillStyle = colour;
  pen.fillRect(x, y, width, height);
}

/** A value that outlasts a reload of this tab. A browser may forbid storage, which must not stop the scoring. */
export function remembered(name) {
  const key = `sleepnet:${name}:${setup.session}`;
  return {
    get() {
      try {
        return JSON.parse(sessionStorage.getItem(key));
      } catch {
        return null;
      }
    },
    set(value) {
      try {
        sessionStorage.setItem(key, JSON.stringify(value));
      } catch {
        /* it lasts as long as the page, then */
      }
    },
  };
}

/** For what must not hold up the signals. */
export const afterPaint = (work) => requestAnimationFrame(() => setTimeout(work));

let toastTimer;

export function toast(message) {
  Object.assign(byId("toast"), { textContent: message, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), 2000 + 40 * message.length);
}
