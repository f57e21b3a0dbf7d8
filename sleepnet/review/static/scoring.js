// The user's stages. A key shows at once, but counts as saved only when the server says that it is on disk.

import { remembered, setup, stagesOf } from "./page.js";
import { Refusal, askJson } from "./server.js";

const MOST_UNDOS = 2000;

export class Scoring {
  #saved = stagesOf(setup.state.scoring);
  #unsaved = []; // [serial, epoch, stage, how], in the order of the keys
  #serial = 0;
  #page = crypto.getRandomValues(new Uint32Array(2)).join("-");
  #kept = remembered("undo");
  #undos = this.#kept.get() ?? [];
  revision = setup.state.revision;
  stages = [...this.#saved];
  refusal = ""; // why the server could not write

  constructor(changed, lost) {
    Object.assign(this, { changed, lost });
  }

  get unsaved() {
    return this.#unsaved.length;
  }
  get canUndo() {
    return this.#undos.length > 0;
  }
  isUnsaved(epoch) {
    return this.#unsaved.some((change) => change[1] === epoch);
  }

  /** `how` says whether the model `led` to this epoch, and whether its stage has been `seen`. */
  set(epoch, stage, how) {
    this.#undos = [...this.#undos.slice(-MOST_UNDOS), [epoch, this.stages[epoch], stage]];
    this.#change(epoch, stage, how);
  }

  /** Gives the epoch, and whether it was put back: what another tab has scored since is left alone. */
  undo() {
    const [epoch, before, after] = this.#undos.pop();
    const own = this.stages[epoch] === after;
    if (own) this.#change(epoch, before, { undo: true, seen: true, led: false });
    return [epoch, own];
  }

  #change(epoch, stage, how) {
    this.#unsaved.push([++this.#serial, epoch, stage, how]);
    this.stages[epoch] = stage;
    this.#kept.set(this.#undos);
    this.send();
  }

  /** Every request holds all that is unsaved and outlives the page, so neither their order nor a reload matters. */
  async send() {
    if (!this.unsaved) return;
    try {
      const body = { page: this.#page, changes: this.#unsaved };
      const answer = await askJson("score", body, { keepalive: this.unsaved < 30 }); // browsers allow 64 kB of these
      this.#unsaved = this.#unsaved.filter(([serial]) => serial > answer.serial);
      this.refusal = "";
      this.take(answer);
    } catch (error) {
      if (error instanceof Refusal) this.refusal = error.message;
      else this.lost();
    }
    this.changed();
  }

  /** The file's stages, which hold those of other tabs too. */
  take({ revision, scoring }) {
    if (scoring && revision > this.revision) [this.revision, this.#saved] = [revision, stagesOf(scoring)];
    this.stages = [...this.#saved];
    for (const [, epoch, stage] of this.#unsaved) this.stages[epoch] = stage;
  }
}
