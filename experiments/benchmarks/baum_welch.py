"""Time batched Baum-Welch beside hmmlearn, from the same starts and for the same iterations."""

import argparse
import time

import numpy as np
from hmmlearn.hmm import GaussianHMM

from sleepnet.hmm.baum_welch import PSEUDO_COUNT, GaussianHmms, Observations, baum_welch, random_starts


def simulated(nights: int, epochs: int, components: int, states: int, rng: np.random.Generator) -> Observations:
    mixing = rng.normal(size=(1, states, components, 2 * components))
    truth = GaussianHmms(
        np.full((1, states), 1 / states),
        (0.9 * np.eye(states) + 0.1 / states)[None],
        rng.normal(size=(1, states, components)),
        mixing @ mixing.swapaxes(2, 3) / components,
    )
    return Observations(np.split(truth.sample([epochs] * nights, rng)[0], nights))


def with_hmmlearn(observations: Observations, start: GaussianHmms, iterations: int) -> GaussianHMM:
    peer = GaussianHMM(
        start.states,
        "full",
        startprob_prior=1 + PSEUDO_COUNT,
        transmat_prior=1 + PSEUDO_COUNT,
        covars_prior=0,
        n_iter=iterations,
        tol=-np.inf,
        init_params="",
        implementation="scaling",  # the faster of its two
    )
    peer.startprob_, peer.transmat_ = start.start[0], start.transitions[0]
    peer.means_, peer.covars_ = start.means[0], start.covariances[0]
    return peer.fit(observations.points, observations.lengths)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a miniature")
    parser.add_argument("--restarts", type=int, default=100)
    parser.add_argument("--iterations", type=int, default=2)
    parser.add_argument("--peer-restarts", type=int, help="run hmmlearn on only this many, and scale its time up")
    arguments = parser.parse_args()
    nights, epochs, components, states = (4, 250, 8, 3) if arguments.quick else (40, 1000, 50, 5)
    restarts, iterations = arguments.restarts, arguments.iterations
    timed = min(arguments.peer_restarts or restarts, restarts)
    rng = np.random.default_rng(0)
    observations = simulated(nights, epochs, components, states, rng)
    starts = random_starts(observations, states, restarts, rng)

    wall, cpu = time.perf_counter(), time.process_time()
    fitted = baum_welch(observations, starts, iterations, tolerance=0)
    ours = np.array([time.perf_counter() - wall, time.process_time() - cpu])
    wall, cpu = time.perf_counter(), time.process_time()
    peers = [with_hmmlearn(observations, starts[[restart]], iterations) for restart in range(timed)]
    theirs = np.array([time.perf_counter() - wall, time.process_time() - cpu]) * restarts / timed

    compared = range(min(timed, 5))
    expected = np.array([peers[restart].score(observations.points, observations.lengths) for restart in compared])
    difference = np.abs(fitted.models[list(compared)].log_likelihoods(observations) / expected - 1).max()
    print(f"{len(observations):,} simulated epochs, {components} components, {states} states")
    print(f"{restarts} restarts of {iterations} iterations")
    print(f"sleepnet  {ours[0]:8.2f} s  (CPU {ours[1]:.2f} s)")
    print(f"hmmlearn  {theirs[0]:8.2f} s  (CPU {theirs[1]:.2f} s)" + f", scaled up from {timed}" * (timed < restarts))
    print(f"ratio     {theirs[0] / ours[0]:8.1f} x  (CPU {theirs[1] / ours[1]:.1f} x)")
    print(f"largest relative difference in log-likelihood over {len(compared)} restarts: {difference:.1e}")


if __name__ == "__main__":
    main()
