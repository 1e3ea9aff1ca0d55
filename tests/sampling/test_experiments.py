"""The experiments of Pannekoucke et al. (2008, section 4), and those that go beyond them."""

import numpy as np
import pytest

from tests.sampling.fields import globe, rms, trials, varying
from xlscale import testbed
from xlscale.sampling import distribution

SPACING = testbed.circle().spacing


def error(members, count, **options):
    return trials(members, count).lscale.gaussian("member", center=False, **options) / 250 - 1


def test_bias_falls_as_one_over_n_and_noise_as_its_root():
    sizes = np.array([10, 30, 100])
    errors = [error(n, 400, side="forward") for n in sizes]
    bias, noise = np.array([[e.mean(), e.std()] for e in errors]).T
    np.testing.assert_allclose(bias, [0.11, 0.032, 0.009], atol=0.004)
    np.testing.assert_allclose(noise, [0.41, 0.20, 0.10], rtol=0.04)
    assert np.polyfit(np.log(sizes), np.log(bias), 1)[0] == pytest.approx(-1, abs=0.15)
    assert np.polyfit(np.log(sizes), np.log(noise), 1)[0] == pytest.approx(-0.5, abs=0.11)


def test_the_mean_of_both_sides_is_half_noise_with_six_members():
    assert error(6, 400).std() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 0.01), ("fisher", 0.02)])
def test_the_quantiles_of_the_law_are_those_of_experiment(method, tolerance):
    chances = [0.05, 0.5, 0.95]
    found = 250 * (1 + error(25, 400, side="forward").quantile(chances))
    law = distribution(250, SPACING, 25, center=False, method=method)
    np.testing.assert_allclose(law.ppf(chances), found, rtol=tolerance)


@pytest.mark.parametrize(("debias", "bias"), [(None, -0.07), (True, 0)])
def test_the_spectral_filter_leaves_little_noise_with_six_members(debias, bias):
    errors = error(6, 300, smooth="spectral", debias=debias)
    assert errors.std() < 0.04
    assert errors.mean() == pytest.approx(bias, abs=0.01)


def test_the_wavelet_filter_leaves_a_fifth_of_the_noise_with_six_members():
    errors = error(6, 100, smooth="wavelet")
    assert errors.std() == pytest.approx(0.10, abs=0.015)
    assert errors.mean() == pytest.approx(-0.12, abs=0.015)


@pytest.mark.parametrize(
    ("length", "most"),
    [
        (lambda x: 2 + 4 * x / 255, 0.045),
        (lambda x: 4 + 2 * np.sin(2 * np.pi * x / 256), 0.06),
        (lambda x: 4 + 2 * np.tanh(x - 128), 0.12),
    ],
    ids=["ramp", "wave", "front"],
)
def test_auto_recovers_a_varying_length_from_ten_members_with_nearly_the_best_radius(length, most):
    members, truth = varying(256, length)
    auto = members.lscale.gaussian(smooth="auto")
    best = min(rms(members.lscale.gaussian(smooth=r), truth) for r in (5, 7, 10, 14, 20, 28))
    assert rms(auto, truth) < min(most, 1.1 * best)
    assert rms(members.lscale.gaussian(), truth) > 0.4


def test_auto_recovers_a_varying_length_on_the_sphere():
    def toward_the_north(lon, lat):
        return lon, 90 - 2 * np.degrees(np.arctan(np.tan(np.radians(90 - lat) / 2) * 1.7))

    like, shape = globe(1.5), {"length_scale": 500, "deformation": toward_the_north}
    auto = testbed.ensemble(like, members=10, **shape).lscale.gaussian(smooth="auto")
    assert rms(auto, testbed.true_tensor(like, **shape).length_scale) < 0.06


@pytest.mark.parametrize("smooth", ["auto", 1500, "spectral"])
def test_a_uniform_length_comes_back_at_every_latitude(smooth):
    members = testbed.ensemble(globe(2.0, 20, 80), 600, members=30)
    length = members.lscale.gaussian(smooth=smooth)
    assert abs(length.mean("lon") / 600 - 1).max() < 0.08


def test_ten_real_members_filtered_are_closer_to_the_other_forty(real):
    z = real("ens_ecmwf_z500.grib", filter_by_keys={"dataType": "pf"})
    z = z[next(iter(z.data_vars))]
    few, truth = z.isel(number=slice(10)), z.isel(number=slice(10, None)).lscale.gaussian()
    raw, auto = (rms(few.lscale.gaussian(smooth=smooth), truth) for smooth in (None, "auto"))
    assert auto < 0.7 * raw
