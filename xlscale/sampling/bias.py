"""Removing the bias of unfiltered lengths."""

import functools

import numpy as np
import scipy

from xlscale.arrays import Array
from xlscale.models import Model
from xlscale.sampling.draws import ESTIMATES, true_ratios
from xlscale.sampling.fisher import exact_density, fisher_z, log_ratio, offsets
from xlscale.sampling.tables import ModelKey, look_up

# With fewer degrees of freedom a length has no mean, so no factor could make it unbiased.
FEWEST_DOF = 3.0


def resolved_bias(dof: Array) -> Array:
    """E[L̂]/L on a grid much finer than L, where L̂/L is the ratio of χ(n) to χ(n - 1)."""
    n = np.fmax(dof, FEWEST_DOF)
    return scipy.special.poch(n / 2, 0.5) / scipy.special.poch(n / 2 - 1, 0.5)


@functools.lru_cache(maxsize=512)
def _correction(key: ModelKey, dof: float) -> Array:
    """The factor that makes a one-sided estimate unbiased, at `ESTIMATES`."""
    truth = true_ratios(key.model)
    true_z = fisher_z(key.model.correlation(1.0, np.exp(truth)))[:, None]
    steps = offsets(dof, 601)
    estimates = log_ratio(true_z + steps, key.model)
    chance = exact_density(true_z + steps, true_z, dof) * np.gradient(steps)
    chance[np.isnan(estimates)] = 0
    estimates = np.nan_to_num(estimates)
    share = chance / chance.sum(axis=1, keepdims=True) * np.exp(estimates - truth[:, None])

    # Dividing by the bias at the estimate, and not at the truth, leaves a little. A second round
    # removes most of it. More would chase lengths that the grid does not resolve.
    factor = np.ones(ESTIMATES.size)
    for _ in range(2):
        bias = (share * np.interp(estimates, ESTIMATES, factor)).sum(axis=1)
        factor /= np.interp(ESTIMATES, truth, bias)
    return factor


def unbiased_lengths(length: Array, distance: Array, dof: Array, model: Model) -> Array:
    """One-sided estimates, scaled so that their mean is the true length."""
    table = functools.partial(_correction, ModelKey.of(model))
    factor = look_up(table, ESTIMATES, np.log(length / distance), np.fmax(dof, FEWEST_DOF))
    return np.where(np.isnan(length), length, length * factor)


def unbiased_metric(xx, xy, yy, dof, spacing):
    """Tensors, scaled so that their mean length is the true one."""
    factor = resolved_bias(dof) ** 2
    return xx * factor, xy * factor, yy * factor
