"""The radius of the local average that brings a map closest to the truth.

Sampling noise is correlated over about L, so neighbouring points cannot check one another. The
two halves of the samples can: they share the truth and none of the noise.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from xlscale.arrays import Array
from xlscale.sampling.average import Average, local_average
from xlscale.sampling.fitting import Evidence
from xlscale.sampling.sites import BLOCK, Sites, block_sums
from xlscale.threads import spread_over

# Candidates are the spacing times powers of this ratio, their "rungs": two for each coarsening.
_RATIO = math.sqrt(BLOCK)
_LOWEST_RUNG = -2
_FEW_POINTS = 20_000
# Where the halves cannot tell, the radius is this many length scales.
_BLIND_RADIUS = 3.0


@dataclass(frozen=True)
class _Halves:
    """The mean of the two halves' ln L, half their difference, and the weight of each point."""

    mean: Array
    noise: Array
    weight: Array

    @classmethod
    def of(cls, whole: Evidence, first: Evidence, second: Evidence) -> "_Halves":
        # About one length for the whole domain, so that the halves stay independent.
        typical = whole.typical()
        about = np.full(whole.z.shape, typical)
        (a, weight_a), (b, weight_b) = first.implied(about), second.implied(about)
        return cls((a + b) / 2 - typical, (a - b) / 2, np.minimum(weight_a, weight_b))

    def coarsened(self) -> "_Halves":
        weight = block_sums(self.weight)
        total = np.where(weight > 0, weight, 1.0)
        mean, noise = (block_sums(self.weight * part) / total for part in (self.mean, self.noise))
        return _Halves(mean, noise, weight)

    def risk(self, average: Average) -> float:
        """The squared error of the whole ensemble's filtered map, but for a constant.

        With S the average, M the mean and D the noise, the error with which each filtered half
        predicts the other is |SM - M|² + |SD + D|². That holds the noise of half an ensemble,
        2|SD|², where the whole ensemble has only |SD|².
        """
        misfit = average(self.mean, self.weight)
        misfit -= self.mean
        misfit *= misfit
        shared = average(self.noise, self.weight)
        shared *= self.noise
        misfit += 2 * shared
        return float(np.sum(misfit * self.weight, where=self.weight > 0))


def choose_radius(sites: Sites, evidence: Sequence[tuple[Evidence, Evidence, Evidence]]) -> float:
    """The best radius in km, from the whole ensemble's and each half's evidence on some links.

    Wide radii are compared on blocks of points, and the search goes to finer blocks only while
    the narrowest radius is the best.
    """
    halves = spread_over(lambda three: _Halves.of(*three), evidence)
    halves = [pair for pair in halves if pair.weight.any()]
    if not halves:
        return _BLIND_RADIUS * math.exp(np.mean([whole.typical() for whole, *_ in evidence]))

    pyramid = [(sites, halves)]
    while _can_coarsen(*pyramid[-1]):
        finer, parts = pyramid[-1]
        pyramid.append((finer.coarsened(), spread_over(_Halves.coarsened, parts)))

    highest = max(1, int(math.log(max(sites.extent / sites.spacing / 2, 1), _RATIO)))
    best = highest
    for depth, (level, parts) in reversed(list(enumerate(pyramid))):
        risk = functools.cache(functools.partial(_risk, level, parts, sites.spacing))
        lowest = 2 * depth if depth else _LOWEST_RUNG
        if depth == len(pyramid) - 1:
            best = min(range(highest, min(2 * depth + 2, highest) - 1, -1), key=risk)
        while best > lowest and risk(best - 1) < risk(best):
            best -= 1
        if best > lowest:
            break
    rung = _vertex(risk, best) if lowest < best < highest else best
    return sites.spacing * _RATIO**rung


def _can_coarsen(sites: Sites, halves: list[_Halves]) -> bool:
    return min(sites.shape) >= 8 * BLOCK and np.count_nonzero(halves[0].weight) > _FEW_POINTS


def _risk(sites: Sites, halves: list[_Halves], spacing: float, rung: int) -> float:
    average = local_average(sites, spacing * _RATIO**rung)
    if math.prod(sites.shape) <= _FEW_POINTS:  # Too little work to be worth a thread.
        return sum(pair.risk(average) for pair in halves)
    return sum(spread_over(lambda pair: pair.risk(average), halves))


def _vertex(risk: Callable[[int], float], rung: int) -> float:
    """The lowest point of the parabola through a rung and its neighbours."""
    below, here, above = risk(rung - 1), risk(rung), risk(rung + 1)
    curvature = below - 2 * here + above
    return rung + (min((below - above) / (2 * curvature), 1.0) if curvature > 0 else 0.0)
