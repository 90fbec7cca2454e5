"""The points of refinement's rounds, weighed together by the balance heuristic."""

import numpy as np

from tqpipe.arrays import Array, log_sum
from tqpipe.maths.charts.mixture import Mixture
from tqpipe.maths.fitting.cloud import Cloud

# A point this many times heavier than a round's average one marks ground still to be covered.
_FRONTIER = 2.5
# A draw whose own log density is this far below that of all the useful ones has overflowed in its chart.
_OVERFLOWED = 100.0


class History:
    """The sampler's draws and every round's points, as one sample from the sum of their densities.

    `log_latest` is the density of the last round's proposal at every point.
    """

    def __init__(self, draws: Cloud, log_mass: float) -> None:
        self.log_mass = log_mass
        self.position, self.log_target = draws.position, draws.log_target
        # The draws may be correlated or plain wrong, so they count for less than their number.
        self.log_draws = np.log(0.5 * draws.effective_size)
        self.log_copies = np.log(np.maximum(draws.weight, 1e-300)) + self.log_draws
        self.n_draws = len(draws)
        self.log_proposed = self.log_latest = np.full(len(draws), -np.inf)
        self.proposals: list[tuple[Mixture, float]] = []
        self._kept: list[int] = []

    def add(self, proposal: Mixture, position: Array, log_target: Array) -> None:
        log_count = np.log(len(position))
        own = proposal.log_density(position)
        # A draw that overflowed would outweigh all others in the mass of any later chart that reaches it.
        useful = own[(log_target > -np.inf) & (own > -np.inf)]
        kept = own > (useful.min() - _OVERFLOWED if len(useful) else -np.inf)
        position, log_target = position[kept], log_target[kept]
        logs = [own[kept] + log_count, *(old.log_density(position) + count for old, count in self.proposals)]
        at_earlier = proposal.log_density(self.position)
        self.log_latest = np.concatenate([at_earlier, own[kept]])
        earlier = np.logaddexp(self.log_proposed, at_earlier + log_count)
        self.log_proposed = np.concatenate([earlier, log_sum(np.array(logs), axis=0)])
        self.position = np.concatenate([self.position, position])
        self.log_target = np.concatenate([self.log_target, log_target])
        self.log_copies = np.concatenate([self.log_copies, np.zeros(len(position))])
        self.proposals.append((proposal, log_count))
        self._kept.append(len(position))

    def with_draws(self, draws: Cloud, log_mass: float) -> "History":
        """The same rounds, beside other draws."""
        history, fresh = History(draws, log_mass), self.fresh()
        ends = np.cumsum(self._kept)
        for (proposal, _), kept, end in zip(self.proposals, self._kept, ends, strict=True):
            history.add(proposal, fresh.position[end - kept : end], fresh.log_target[end - kept : end])
        return history

    def at_frontier(self, log_mass: float) -> bool:
        """Whether the last round met mass that all the rounds together have barely covered."""
        count = self.proposals[-1][1]
        log_weight = (self.log_target - self.log_proposed)[len(self.position) - self._kept[-1] :]
        return bool(log_weight.max(initial=-np.inf) - log_mass + count > np.log(_FRONTIER))

    def cloud(self) -> tuple[Cloud, float]:
        """The points with their source density, and the log integral that it rests on."""
        fresh = self.fresh()
        log_mass = float(log_sum(fresh.log_target - fresh.log_source))
        if log_mass == -np.inf:
            log_mass = float(self.log_target.max())
        # The draws stand only for the mass that was known when they were made.
        covered = np.where(
            np.arange(len(self.position)) < self.n_draws, min(log_mass, self.log_mass), log_mass
        )
        source = np.logaddexp(self.log_proposed, self.log_draws + self.log_target - covered)
        return Cloud(self.position, self.log_target, source - self.log_copies, probed=True), log_mass

    def fresh(self) -> Cloud:
        """The rounds' points alone, whose weights owe nothing to the sampler."""
        own = slice(self.n_draws, None)
        return Cloud(self.position[own], self.log_target[own], self.log_proposed[own], probed=True)
