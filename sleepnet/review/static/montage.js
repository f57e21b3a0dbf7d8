// Which leads are shown, how large and through which filters, with the menus that set it.

import { byId, clamp, element, setup } from "./page.js";
import { ask } from "./server.js";

export const KIND_NAMES = { eog: "EOG", eeg: "EEG", emg: "EMG", ecg: "ECG", other: "Other" };
const SENSITIVITIES = [0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 200]; // µV per mm
const HIGH_PASSES = [0, 0.1, 0.3, 0.5, 1, 2, 5, 10, 20],
  LOW_PASSES = [15, 30, 35, 50, 70, 100, 0]; // Hz
const CONTEXTS = { 0: "Hidden", 3: "3 s", 10: "10 s", 30: "Whole" };
const CONTEXT = setup.audit ? "auditContext" : "context";

/** The filters are those that the AASM recommends. */
function usual() {
  const eeg = setup.leads.filter((lead) => lead.shown).length > 4 ? 10 : 5;
  return {
    leads: structuredClone(setup.leads),
    kinds: {
      eog: { sensitivity: eeg, low: 0.3, high: 35 },
      eeg: { sensitivity: eeg, low: 0.3, high: 35 },
      emg: { sensitivity: 5, low: 10, high: 100 },
      ecg: { sensitivity: 100, low: 0.3, high: 70 },
      other: { sensitivity: 10, low: 0, high: 0 },
    },
    notch: 0,
    negativeUp: true,
    context: 3,
    auditContext: 10, // an audited epoch comes without the ones before it
  };
}

function choose(select, values, text, current, chosen) {
  select.replaceChildren(...values.map((value) => new Option(text(value), value, false, Number(value) === current)));
  select.onchange = () => chosen(Number(select.value));
  return select;
}

const hertz = (value) => (value ? `${value} Hz` : "Off");

export class Montage {
  #saving = Promise.resolve();
  cleaned = false; // never remembered: a scorer must know that the signal is not raw

  constructor(changed) {
    this.changed = changed;
    Object.assign(this, usual(), setup.display);
    this.#fillMenus();
    const names = setup.channels.map((_, index) => index),
      label = (index) => setup.channels[index].label;
    choose(byId("plus"), names, label, 0, () => {});
    choose(byId("minus"), names, label, 1, () => {});
    byId("add-lead").onclick = () => this.#add(Number(byId("plus").value), Number(byId("minus").value));
    byId("negative-up").onchange = (event) => this.#set({ negativeUp: event.target.checked });
    byId("reset").onclick = () => this.#set(usual());
  }

  /** Seconds of each neighbouring epoch. */
  get around() {
    return this[CONTEXT];
  }

  get shown() {
    return this.leads
      .filter((lead) => lead.shown)
      .map((lead) => ({
        ...lead,
        ...this.kinds[lead.kind],
        cleaned: this.cleaned && lead.kind === "eeg",
        inMicrovolts: lead.kind !== "other" && lead.terms.every(([index]) => setup.channels[index].inMicrovolts),
      }));
  }

  /** One step larger (+1) or smaller (-1). */
  magnify(steps) {
    for (const kind of [this.kinds.eeg, this.kinds.eog]) {
      kind.sensitivity =
        SENSITIVITIES[clamp(SENSITIVITIES.indexOf(kind.sensitivity) - steps, 0, SENSITIVITIES.length - 1)];
    }
    this.#set();
  }

  nextContext() {
    const seconds = Object.keys(CONTEXTS).map(Number);
    this.#set({ [CONTEXT]: seconds[(seconds.indexOf(this.around) + 1) % seconds.length] });
  }

  toggleCleaned() {
    this.cleaned = !this.cleaned;
    byId("cleaned").ariaPressed = this.cleaned;
    this.changed();
  }

  #add(plus, minus) {
    const name = `${setup.channels[plus].label} − ${setup.channels[minus].label}`;
    if (plus === minus || this.leads.some((lead) => lead.name === name)) return;
    const kind = setup.channels[plus].kind,
      order = Object.keys(KIND_NAMES);
    this.leads.push({
      name,
      kind,
      terms: [
        [plus, 1],
        [minus, -1],
      ],
      shown: true,
    });
    this.leads.sort((one, other) => order.indexOf(one.kind) - order.indexOf(other.kind));
    this.#set();
  }

  #set(values = {}) {
    Object.assign(this, values);
    const display = Object.fromEntries(Object.keys(usual()).map((name) => [name, this[name]]));
    this.#saving = this.#saving.then(() => ask("display", display)).catch(() => {}); // in order, so the last one stays
    this.#fillMenus();
    this.changed();
  }

  #fillMenus() {
    const present = Object.keys(KIND_NAMES).filter((kind) => this.leads.some((lead) => lead.kind === kind));
    const tick = (lead) => {
      const onchange = () => {
        lead.shown = !lead.shown;
        this.#set();
      };
      return element(
        "label",
        {},
        element("input", { type: "checkbox", checked: lead.shown, onchange }),
        ` ${lead.name}`,
      );
    };
    byId("leads").replaceChildren(
      ...present.map((kind) =>
        element(
          "div",
          {},
          element("strong", {}, KIND_NAMES[kind]),
          ...this.leads.filter((lead) => lead.kind === kind).map(tick),
        ),
      ),
    );
    byId("filters").replaceChildren(
      ...present.map((kind) => {
        const cell = (name, title, values, text) => {
          const select = element("select", { id: `${kind}-${name}`, ariaLabel: `${KIND_NAMES[kind]} ${title}` });
          const chosen = (value) =>
            this.#set({ kinds: { ...this.kinds, [kind]: { ...this.kinds[kind], [name]: value } } });
          return element("td", {}, choose(select, values, text, this.kinds[kind][name], chosen));
        };
        const known =
          kind !== "other" && setup.channels.some((channel) => channel.kind === kind && channel.inMicrovolts);
        const size = (value) => (known ? `${value} µV/mm` : `× ${Number((10 / value).toPrecision(2))}`);
        return element(
          "tr",
          {},
          element("th", {}, KIND_NAMES[kind]),
          cell("sensitivity", "sensitivity", SENSITIVITIES, size),
          cell("low", "high-pass", HIGH_PASSES, hertz),
          cell("high", "low-pass", LOW_PASSES, hertz),
        );
      }),
    );
    choose(byId("notch"), [0, 50, 60], hertz, this.notch, (notch) => this.#set({ notch }));
    choose(
      byId("context"),
      Object.keys(CONTEXTS),
      (key) => CONTEXTS[key],
      this.around,
      (seconds) => this.#set({ [CONTEXT]: seconds }),
    );
    byId("negative-up").checked = this.negativeUp;
  }
}
