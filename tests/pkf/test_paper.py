"""The experiments of Pannekoucke et al. (2016), against a Kalman filter in plain NumPy."""

import functools

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

from tests.pkf.cases import RADIUS, paper_circle, relative, table
from xlscale import pkf

SIZE = 241
SPACING = 2 * np.pi * RADIUS / SIZE
THREE, HALF = [0, 60, 120], list(range(121, SIZE))
ALGORITHM_1 = {"order": 1, "shape": "local"}


def observed(points):
    return table(lon=np.array(points) * 360 / SIZE)


def kalman(matrix, points):
    gain = matrix[:, points] @ np.linalg.inv(matrix[np.ix_(points, points)] + np.eye(len(points)))
    return matrix - gain @ matrix[points]


def diagnosed(matrix):
    variance = np.diag(matrix)
    rho = np.diag(np.roll(matrix, -1, 1)) / np.sqrt(variance * np.roll(variance, -1))
    length = SPACING / np.sqrt(-2 * np.log(rho))
    return variance, (length + np.roll(length, 1)) / 2


def motion(diffusive):
    metres = SPACING * 1e3
    return {"duration": metres, "u": 1.0, "diffusivity": diffusive * metres / 6}


@functools.cache
def exact_cycle(diffusive, cycles=60):
    shift = np.roll(np.eye(SIZE), 1, 0)
    model = scipy.linalg.expm(diffusive * (shift + shift.T - 2 * np.eye(SIZE)) / 6) @ shift
    matrix = paper_circle().covariance.values
    for _ in range(cycles - 1):
        matrix = model @ kalman(matrix, HALF) @ model.T
    return diagnosed(kalman(matrix, HALF))


def cycle_errors(diffusive, fixed=False, **options):
    state, observations = paper_circle().params, observed(HALF)
    if fixed:
        state["length_scale"] = xr.full_like(state.length_scale, 500)
    for cycle in range(60):
        if cycle:
            state = pkf.forecast(state, fixed_correlation=fixed, **motion(diffusive))
        state = pkf.analysis(state, observations, fixed_correlation=fixed, **options)
    variance, length = exact_cycle(diffusive)
    return relative(state.variance, variance), relative(state.length_scale, length)


def three_errors(**options):
    bed = paper_circle()
    variance, length = diagnosed(kalman(bed.covariance.values, THREE))
    state = pkf.analysis(bed.params, observed(THREE), **options)
    rms = np.sqrt(np.mean((state.length_scale.values / length - 1) ** 2))
    return np.abs(state.variance.values / variance - 1).max(), rms


def test_three_observations_leave_variance_and_length_within_one_percent():
    variance, length = three_errors()
    assert variance < 0.001
    assert length < 0.01


def test_algorithm_1_misses_the_overshoot_of_the_length():
    variance, length = three_errors(**ALGORITHM_1)
    assert variance < 0.015
    assert length == pytest.approx(0.028, abs=0.002)


@pytest.mark.parametrize(
    ("diffusive", "options", "expected"),
    [
        (False, ALGORITHM_1, (0.075, 0.36)),
        (True, ALGORITHM_1, (0.126, 0.112)),
        (False, {}, (0.010, 0.165)),
        (True, {}, (0.051, 0.087)),
    ],
)
def test_errors_at_cycle_60_are_the_known_ones(diffusive, options, expected):
    assert cycle_errors(diffusive, **options) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(("diffusive", "expected"), [(False, 0.040), (True, 1.06)])
def test_fixed_correlation_fails_only_with_diffusion(diffusive, expected):
    assert cycle_errors(diffusive, fixed=True)[0] == pytest.approx(expected, rel=0.05)


def test_exact_filter_follows_the_plain_one_through_cycles():
    bed = paper_circle()
    exact = pkf.ExactFilter(bed.params, covariance=bed.covariance)
    for _ in range(9):
        exact = exact.analysis(observed(HALF)).forecast(**motion(True))
    state = exact.analysis(observed(HALF)).state
    variance, length = exact_cycle(True, cycles=10)
    np.testing.assert_allclose(state.variance, variance, rtol=1e-5)
    np.testing.assert_allclose(state.length_scale, length, rtol=2e-3)
