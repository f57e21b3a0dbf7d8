// What is known of every epoch. The server fills it in as it reads and stages the recording.

import { EPOCH, setup, stagesOf } from "./page.js";
import { askJson, bytesOf } from "./server.js";

export const night = {
  read: 0, // epochs whose spectra have come
  edition: 0, // of the model's stages
  spectra: new Uint8Array(setup.count * setup.bins), // half decibels; 0 where there is no signal
  blind: setup.state.blind, // the server then sends nothing that the model said
  flags: new Uint32Array(setup.count), // of the signal
  modelFlags: null, // those, and the model's doubts
  stages: null,
  probabilities: null, // 255ths
  suggested: [],
  recorded: new Uint8Array(setup.count), // whether any signal lies in the epoch
};

for (const [onset, duration] of setup.segments) {
  const [first, stop] = [onset - setup.offset + 0.01, onset + duration - setup.offset - 0.01];
  night.recorded.fill(1, Math.max(0, Math.floor(first / EPOCH)), Math.max(0, Math.ceil(stop / EPOCH)));
}

export function takeStages({ edition, blind, suggested, stages, probabilities, flags }) {
  Object.assign(night, { edition, blind, suggested });
  night.stages = stages ? stagesOf(stages) : null;
  night.probabilities = stages ? bytesOf(probabilities) : null;
  night.modelFlags = stages ? new Uint32Array(bytesOf(flags).buffer) : null;
}

/** Fetch what the server has and the page lacks. Says whether there was any. */
export async function catchUp(state) {
  const restaged = state.edition > night.edition || state.blind !== night.blind,
    behind = restaged || state.read > night.read;
  if (state.read > night.read) {
    const part = await askJson("spectra", { first: night.read });
    const spectra = bytesOf(part.spectra);
    night.spectra.set(spectra, night.read * setup.bins);
    night.flags.set(new Uint32Array(bytesOf(part.flags).buffer), night.read);
    night.read += spectra.length / setup.bins;
  }
  if (restaged) takeStages((await askJson("stages")) ?? { edition: 0, blind: state.blind, suggested: [] });
  return behind;
}

const maskOf = (test) => setup.flags.filter(test).reduce((mask, flag) => mask | flag.bit, 0);
export const GRAVE = maskOf((flag) => flag.grave);
const LABELLED = maskOf(() => true);

export const flagsOf = (epoch) => (night.modelFlags ?? night.flags)[epoch] & LABELLED;
export const flagNames = (epoch) => setup.flags.filter((flag) => flag.bit & flagsOf(epoch));

/** Whether the model's class is one that the user's stage rules out. */
export function disputed(epoch, stage) {
  const staged = night.stages?.[epoch];
  return Boolean(stage && stage !== "?" && staged && !setup.model.allowed[stage].includes(staged));
}
