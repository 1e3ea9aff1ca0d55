import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import xlscale
from tests.pkf import cases
from tests.pkf.cases import RADIUS, SCHEMES, ellipse, matrices, plane, tensor_error
from xlscale import pkf

both_schemes = pytest.mark.parametrize("scheme", SCHEMES)
DAY = 86400.0


def bump(state, x, y, width=4.0):
    return np.exp(-((state.y - y) ** 2 + (state.x - x) ** 2) / (2 * width**2))


@both_schemes
@pytest.mark.parametrize(
    "gradient", [[[0, 2], [0, 0]], [[0.5, 0], [0, -0.5]], [[0, -1], [1, 0]], [[0.4, 1], [0.2, 0.1]]]
)
def test_a_linear_wind_deforms_the_tensor_by_its_flow_map(scheme, gradient):
    state = plane(20, 24)
    (a, b), (c, d) = gradient
    x, y = state.x - 12, state.y - 10
    found = pkf.forecast(state, 1000, u=a * x + b * y, v=c * x + d * y, scheme=scheme)
    flow_map = scipy.linalg.expm(np.array(gradient, float))
    assert tensor_error(matrices(found), flow_map @ ellipse(5, 3, 30) @ flow_map.T) < 1e-8
    np.testing.assert_allclose(found.variance, 1)


@both_schemes
def test_pure_diffusion_widens_tensor_and_field_as_the_closed_form(scheme):
    state = plane(60, 60)
    state["field"] = bump(state, 30, 30)
    found = pkf.forecast(state, 1000, diffusivity=4000, scheme=scheme)
    assert tensor_error(matrices(found), ellipse(5, 3, 30) + 16 * np.eye(2)) < 1e-12
    np.testing.assert_allclose(found.variance, np.sqrt(25 * 9 / (41 * 25)))
    np.testing.assert_allclose(found.field, bump(state, 30, 30, 24**0.5) * 16 / 24, atol=4e-3)


@both_schemes
def test_shear_and_diffusion_together_match_the_closed_form(scheme):
    state = plane(12, 12)
    found = pkf.forecast(state, 1000, u=2.0 * (state.y - 6), diffusivity=2000, scheme=scheme)
    shear = np.array([[1, 2], [0, 1]])
    expected = shear @ ellipse(5, 3, 30) @ shear.T + 8 * np.array([[1 + 4 / 3, 1], [1, 1]])
    assert tensor_error(matrices(found), expected) < 1e-3
    np.testing.assert_allclose(found.variance, 15 / np.sqrt(np.linalg.det(expected)), rtol=1e-3)


def test_a_varying_diffusivity_acts_point_by_point_and_conserves_the_field():
    state = plane()
    state["field"] = bump(state, 25, 20)
    found = pkf.forecast(state, 1000, diffusivity=100.0 * state.x)
    np.testing.assert_allclose(found.minor**2, (9 + 0.4 * state.x).broadcast_like(state.minor))
    assert found.field.sum() == pytest.approx(float(state.field.sum()), rel=1e-6)
    assert found.field.max() < 0.9


@both_schemes
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_uniform_wind_moves_patches_whichever_way_the_axes_run(scheme, order):
    def patches(x, y):
        state = plane().isel(y=order, x=order)
        patch = bump(state, x, y)
        return state.assign(variance=1 + patch, field=patch, major=state.major + patch)

    found = pkf.forecast(patches(15, 25), 1000, u=17.3, v=-9.6, scheme=scheme)
    for name in ("variance", "field", "major"):
        np.testing.assert_allclose(found[name], patches(32.3, 15.4)[name], atol=0.01)


def rotated(state, rotation):
    """A smooth anisotropic patch, defined in space, after a rotation of the sphere."""
    up, east, north = (part @ rotation.as_matrix() for part in cases.frames(state))
    centre, grain = np.array([np.cos(1.2), 0, np.sin(1.2)]), np.array([-0.6, 0.75, 0.25])
    patch = np.exp(-((up - centre) ** 2).sum(-1) / (2 * 0.25**2))
    along = np.stack([east @ grain, north @ grain], -1) * (patch**0.5)[..., None]
    s = 500**2 * (np.eye(2) + 3 * along[..., None] * along[..., None, :])
    dims = state.variance.dims
    return cases.with_matrices(state, s).assign(variance=(dims, 1 + patch), field=(dims, patch))


def turn(state, axis, angle, **options):
    up, east, north = cases.frames(state)
    wind = np.cross(np.array(axis) * angle / DAY, up) * RADIUS * 1e3
    u, v = (state.variance.copy(data=(wind * part).sum(-1)) for part in (east, north))
    start = rotated(state, Rotation.identity())
    found = pkf.forecast(start, DAY, u=u, v=v, **options)
    return found, rotated(state, Rotation.from_rotvec(np.array(axis) * angle))


@both_schemes
@pytest.mark.parametrize(
    ("poles", "angle"), [(True, -0.37), (False, -0.37), (False, -np.pi / 2), (True, -2 * np.pi)]
)
def test_a_rotation_over_the_poles_carries_and_turns_a_patch(scheme, poles, angle):
    found, expected = turn(cases.globe(3, poles=poles), [0, 1, 0], angle, scheme=scheme)
    assert tensor_error(matrices(found), matrices(expected)) < 0.02
    np.testing.assert_allclose(found.variance, expected.variance, rtol=0.02)
    np.testing.assert_allclose(found.field, expected.field, atol=0.03)


@both_schemes
@pytest.mark.parametrize(
    ("make", "axis", "angle", "inner"),
    [
        (cases.polar_cap, [0, 1, 0], -0.3, {"j": slice(25, 36), "i": slice(15, 30)}),
        (cases.polar_cap, [0, 0, 1], 2.0, {"j": slice(15, 45), "i": slice(15, 45)}),
        (
            lambda: cases.globe(2).sel(lat=slice(80, 20), lon=slice(0, 120)),
            [0, 0, 1],
            0.8,
            {"lon": slice(26, None)},
        ),
    ],
)
def test_regional_grids_turn_a_patch_too(scheme, make, axis, angle, inner):
    found, expected = (part.isel(inner) for part in turn(make(), axis, angle, scheme=scheme))
    assert tensor_error(matrices(found), matrices(expected)) < 0.01
    np.testing.assert_allclose(found.variance, expected.variance, rtol=0.01)


@both_schemes
def test_a_varying_wind_on_a_periodic_line_stretches_the_length_with_the_speed(scheme):
    state = cases.line(200).drop_vars("x")
    speed = 2 + np.sin(2 * np.pi * state.x / 200)
    state["length_scale"] = 3 * speed
    grid = xlscale.Grid.cartesian(x="x", dx=1, periodic=("x",))
    found = pkf.forecast(state, 70_000, u=speed, scheme=scheme, grid=grid)
    np.testing.assert_allclose(found.length_scale, 3 * speed, rtol=1e-3)


@both_schemes
@pytest.mark.parametrize(
    "times",
    [
        [0.0, 1000.0, 2000.0],
        np.array([0, 1000, 2000], "m8[s]"),
        np.datetime64("2020-01-01") + np.array([0, 1000, 2000], "m8[s]"),
        xr.date_range("2000-02-30", periods=3, freq="1000s", calendar="360_day"),
    ],
)
def test_winds_are_linear_in_time(scheme, times):
    state = cases.line()
    state["field"] = np.exp(-((state.x - 30) ** 2) / 50)
    u = xr.DataArray([0.0, 20.0, 10.0], {"time": times})
    found = pkf.forecast(state, np.timedelta64(2000, "s"), u=u, scheme=scheme)
    np.testing.assert_allclose(found.field, np.exp(-((state.x - 55) ** 2) / 50), atol=0.01)


def test_a_dated_state_takes_up_the_winds_where_it_left_them():
    dates = np.datetime64("2020-01-01", "ns") + np.array([0, 1000, 2000], "m8[s]")
    state = plane().assign_coords(time=dates[0])
    u = xr.DataArray([0.0, 1.0, 0.2], {"time": dates}) * state.y.drop_vars("time")
    halfway = pkf.forecast(state, 1000, u=u, diffusivity=abs(u), steps=4)
    twice = pkf.forecast(halfway, 1000, u=u, diffusivity=abs(u), steps=4)
    assert twice.time == dates[2]
    xr.testing.assert_allclose(twice, pkf.forecast(state, 2000, u=u, diffusivity=abs(u), steps=8))


@pytest.mark.parametrize("steps", [None, 1, 7])
def test_model_error_adds_variance_and_mixes_the_metrics(steps):
    error = xr.Dataset({"variance": 0.5, "length_scale": ((), 2000.0, {"units": "m"})})
    found = pkf.forecast(plane(6, 7), 100, model_error=error, steps=steps)
    metric = (np.linalg.inv(ellipse(5, 3, 30)) + 0.5 * np.eye(2) / 4) / 1.5
    np.testing.assert_allclose(found.variance, 1.5)
    assert tensor_error(matrices(found), np.linalg.inv(metric)) < 1e-10


def test_a_model_error_that_is_a_variance_alone_keeps_the_correlation():
    state = plane(6, 7)
    found = pkf.forecast(state, 100, model_error=(0.1 * state.x).where(state.x < 6))
    np.testing.assert_allclose(found.variance[0], [1, 1.1, 1.2, 1.3, 1.4, 1.5, 1])
    np.testing.assert_allclose(found.major, 5)


def test_nudging_relaxes_exponentially_to_the_climatology():
    climate = xr.Dataset({"variance": 3.0, "length_scale": 8.0})
    found = pkf.forecast(plane(6, 7), 7200, nudging=(climate, np.timedelta64(1, "h")))
    left = np.exp(-2)
    np.testing.assert_allclose(found.variance, 3 - 2 * left)
    assert (
        tensor_error(matrices(found), left * ellipse(5, 3, 30) + (1 - left) * 64 * np.eye(2))
        < 1e-10
    )


def test_the_baseline_advects_the_variance_and_diffuses_only_the_field():
    state = plane()
    state = state.assign(variance=1 + bump(state, 15, 20), field=bump(state, 15, 20))
    state["major"] = state.major + state.x / 10
    found = pkf.forecast(state, 1000, u=10, diffusivity=4000, fixed_correlation=True)
    xr.testing.assert_identical(found.major, state.major)
    np.testing.assert_allclose(found.variance, 1 + bump(state, 25, 20), atol=1e-3)
    assert found.field.max() == pytest.approx(16 / 24, rel=0.01)


@both_schemes
def test_inflow_brings_the_values_of_the_edge(scheme):
    state = cases.line()
    state["variance"] = 1 + state.x / 10
    found = pkf.forecast(state, 1000, u=40, scheme=scheme)
    np.testing.assert_allclose(found.variance[:25], 1, atol=1e-3)
    np.testing.assert_allclose(found.variance[55:90], state.variance[15:50], atol=1e-3)


@pytest.mark.parametrize(
    ("scheme", "steps"), [("lagrangian", None), ("lagrangian", 1), ("eulerian", None)]
)
def test_nothing_crosses_land(scheme, steps):
    state = plane()
    state = state.assign(
        variance=state.variance + 5 * (state.x < 25), field=state.field + (state.x < 25)
    )
    state = state.where(state.x != 25)
    found = pkf.forecast(state, 1000, u=9.3, v=2.1, scheme=scheme, steps=steps)
    xr.testing.assert_allclose(found[list(state)], state)
    mixed = pkf.forecast(state, 1000, diffusivity=1e4, scheme=scheme)
    xr.testing.assert_allclose(mixed.field, state.field, atol=1e-6)


def test_winds_on_land_are_ignored():
    state = plane()
    sea = bump(state, 25, 20) < 0.5
    found = pkf.forecast(
        state.where(sea), 1000, u=xr.where(sea, 3.0, 1e5), v=xr.where(sea, 1, np.nan)
    )
    xr.testing.assert_allclose(found[list(state)], state.where(sea))


def test_endless_strain_leaves_the_tensors_positive_definite():
    state = plane(6, 6)
    found = pkf.forecast(state, 60_000, u=state.y - 2.5, v=state.x - 2.5)
    cases.assert_valid(found)
    assert found.major.min() > 1e5


@settings(max_examples=20)
@given(st.integers(0, 2**31), st.sampled_from(SCHEMES))
def test_rough_states_in_rough_winds_stay_positive(seed, scheme):
    rng, state = np.random.default_rng(seed), plane(12, 14)
    for name, spread in {"variance": 4, "major": 1.5, "minor": 1.5, "angle": 1}.items():
        state[name] = state[name] * rng.lognormal(0, spread, (12, 14))
    state = state.where(rng.random((12, 14)) > 0.1)
    u, v = (state.variance.copy(data=rng.normal(1, 2, (12, 14))) for _ in "uv")
    found = pkf.forecast(state, 1000, u=u, v=v, scheme=scheme)
    cases.assert_valid(found)
    xr.testing.assert_equal(found.variance.isnull(), state.variance.isnull())
    assert (found.major != state.major).all()
