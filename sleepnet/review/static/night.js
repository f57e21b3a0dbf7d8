// What is known of every epoch. The server fills it in as it reads and stages the recording.

import { EPOCH, setup, stagesOf } from "./page.js";
import { askJson, bytesOf } from "./server.js";

export const night = {
  read: 0, // epochs whose spectra have come
  edition: 0, // of the model's stages
  spectra: new Uint8Array(setup.count * setup.bins), // half decibels; 0 where there is no signal
  flags: new Uint16Array(setup.count),
  stages: null,
  probabilities: null, // 255ths
  suggested: [],
  recorded: new Uint8Array(setup.count), // whether any signal lies in the epoch
};

for (const [onset, duration] of setup.segments) {
  const [first, stop] = [onset - setup.offset + 0.01, onset + duration - setup.offset - 0.01];
  night.recorded.fill(1, Math.max(0, Math.floor(first / EPOCH)), Math.max(0, Math.ceil(stop / EPOCH)));
}

export function takeStages(staged) {
  night.edition = staged.edition;
  night.suggested = staged.suggested;
  night.flags = new Uint16Array(bytesOf(staged.flags).buffer);
  if (staged.stages) [night.stages, night.probabilities] = [stagesOf(staged.stages), bytesOf(staged.probabilities)];
}

/** Fetch what the server has and the page lacks. Says whether there was any. */
export async function catchUp(state) {
  const behind = state.read > night.read || state.edition > night.edition;
  if (state.read > night.read) {
    const part = await askJson("spectra", { first: night.read });
    const spectra = bytesOf(part.spectra);
    night.spectra.set(spectra, night.read * setup.bins);
    if (!night.edition) night.flags.set(new Uint16Array(bytesOf(part.flags).buffer), night.read);
    night.read += spectra.length / setup.bins;
  }
  if (state.edition > night.edition) takeStages(await askJson("stages"));
  return behind;
}

const maskOf = (test) => setup.flags.filter(test).reduce((mask, flag) => mask | flag.bit, 0);
export const GRAVE = maskOf((flag) => flag.grave);
const SIGNAL = maskOf((flag) => !flag.ofModel),
  ALL = maskOf(() => true);

/** In blind scoring the model's own doubts are hidden too. */
export const flagsOf = (epoch, blind) => night.flags[epoch] & (blind ? SIGNAL : ALL);
export const flagNames = (epoch, blind) => setup.flags.filter((flag) => flag.bit & flagsOf(epoch, blind));

/** Whether the model's class is one that the user's stage rules out. */
export function disputed(epoch, stage) {
  const staged = night.stages?.[epoch];
  return Boolean(stage && stage !== "?" && staged && !setup.model.allowed[stage].includes(staged));
}
