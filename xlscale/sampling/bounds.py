"""Confidence bounds on a length, by inverting the quantiles of its estimate."""

import functools
import math

import numpy as np

from xlscale.arrays import Array
from xlscale.models import Model
from xlscale.sampling.draws import ESTIMATES, true_ratios, two_sided_estimates
from xlscale.sampling.tables import ModelKey, look_up


def _quantiles(model: Model, dof: float, tail: float, two_sided: bool) -> Array:
    """The low and high quantiles of ln(L̂/δ), one row for each of `true_ratios`."""
    from xlscale.sampling.law import LengthLaw

    chances = [tail, 1 - tail]
    if two_sided:
        log2_count = min(18, max(13, math.ceil(math.log2(400 / tail))))
        return np.array(
            [np.quantile(draws, chances) for draws in two_sided_estimates(model, dof, log2_count)]
        )
    laws = (LengthLaw(length, 1.0, dof, model, True) for length in np.exp(true_ratios(model)))
    return np.log([law.ppf(chances) for law in laws])


@functools.lru_cache(maxsize=512)
def _factors(key: ModelKey, dof: float, tail: float, two_sided: bool) -> tuple[Array, Array]:
    """The lower and the upper bound over the estimate, at `ESTIMATES`."""
    truth = true_ratios(key.model)
    low, high = np.maximum.accumulate(_quantiles(key.model, dof, tail, two_sided)).T
    # An estimate that even uncorrelated neighbours could give puts no floor under the length.
    lower = np.exp(np.interp(ESTIMATES, high, truth - high, left=-np.inf))
    upper = np.exp(np.interp(ESTIMATES, low, truth - low))
    return lower, upper


def confidence_bounds(
    length: Array, distance: Array | float, dof: Array, model: Model, level: float, two_sided: bool
) -> Array:
    """The shortest and longest true lengths that a raw estimate does not rule out.

    Each bound is the length under which the estimate would be a quantile of its law, with
    (1 - level)/2 beyond it. `two_sided` is for the mean of L+ and L-.
    """
    key, tail = ModelKey.of(model), (1 - level) / 2
    estimate = np.log(length / distance)

    def bound(which: int) -> Array:
        factor = look_up(
            lambda n: _factors(key, n, tail, two_sided)[which], dof, [ESTIMATES], [estimate]
        )
        return np.where(np.isnan(length), length, length * factor)

    return np.array([bound(0), bound(1)])
