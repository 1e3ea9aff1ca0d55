import numpy as np
import pytest
import xarray as xr

import xlscale
from tests.spectral.domains import RADIUS, globe, plane, turned
from xlscale import testbed


def correlation(first, second):
    """Pooled over the members and the points, so that the sampling noise is small."""
    first, second = np.asarray(first), np.asarray(second)
    return np.sum(first * second) / np.sqrt(np.sum(first**2) * np.sum(second**2))


def length(first, second, distance):
    return distance / np.sqrt(-2 * np.log(correlation(first, second)))


def test_the_stretched_circle_has_the_papers_spacing_and_lengths():
    bed = testbed.circle(stretching=2.4)
    assert bed.spacing == pytest.approx(166.1, abs=0.01)
    np.testing.assert_allclose(bed.length_scale[[0, 60, 120]], [600, 353.7, 104.2], rtol=1e-3)


@pytest.mark.parametrize("model", ["gaussian", "gaspari_cohn", "soar"])
def test_the_true_length_is_the_curvature_of_the_covariance(model):
    bed = testbed.circle(400, 2000, model, stretching=1.5)
    rho = np.diag(bed.covariance, 1)
    found = bed.spacing / np.sqrt(2 - rho[1:] - rho[:-1])
    np.testing.assert_allclose(found, bed.length_scale[1:-1], rtol=0.015)


@pytest.mark.parametrize("model", ["gaussian", "gaspari_cohn", "soar"])
@pytest.mark.parametrize("truncation", [1, 21, 120])
def test_the_exact_ensemble_reproduces_the_covariance(model, truncation):
    bed = testbed.circle(truncation, 250, model, 2.4, lambda angle: 1 - np.cos(angle) / 2)
    members = bed.exact_ensemble().values
    np.testing.assert_allclose(members.T @ members / len(members), bed.covariance, atol=1e-9)
    np.testing.assert_allclose(np.diag(bed.covariance), bed.variance)
    assert bed.variance[0] == 0.5


def test_drawn_members_have_the_covariance_and_repeat_with_their_seed():
    bed = testbed.circle(10, 2000, stretching=2)
    members = bed.ensemble(20_000, seed=1)
    np.testing.assert_allclose(np.cov(members.T), bed.covariance, atol=0.04)
    xr.testing.assert_identical(members, bed.ensemble(20_000, seed=1))


def test_a_circle_in_metres_has_the_same_covariance():
    metres = testbed.circle(length_scale=250e3, units="m")
    xr.testing.assert_allclose(metres.covariance, testbed.circle().covariance)


@pytest.mark.parametrize("like", [plane(70, 100, 3, 2), turned(70, 100, 3, 2, 50)])
def test_an_ellipse_has_its_gaussian_correlation_in_every_direction(like):
    members = testbed.ensemble(like, major=12, minor=5, angle=-35, members=200).values
    turn = np.radians(35 if "x" in like.dims else 85)
    for dj, di in [(0, 1), (1, 0), (1, 1), (3, 0), (1, 5), (8, 8)]:
        step = (2 * di + 3j * dj) * np.exp(1j * turn)
        expected = np.exp(-((step.real / 12) ** 2 + (step.imag / 5) ** 2) / 2)
        found = correlation(members[:, dj:, di:], members[:, : 70 - dj, : 100 - di])
        assert 1 - found == pytest.approx(1 - expected, rel=0.03)
    assert members.var() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("scale", [2, 6])
def test_a_periodic_plane_has_no_seam(scale):
    grid = xlscale.Grid.cartesian(x="x", y="y", dx=1, dy=1, periodic=("x", "y"))
    members = testbed.ensemble(plane(30, 40), scale, members=2000, grid=grid).values
    assert length(members[:, 0], members[:, -1], 1) == pytest.approx(scale, rel=0.03)
    assert length(members[..., 0], members[..., -1], 1) == pytest.approx(scale, rel=0.03)


@pytest.mark.parametrize("lat", [-50, 0, 45])
def test_an_ellipse_keeps_its_lengths_all_over_the_sphere(lat):
    like = globe(np.array([-90, -50, -49, 0, 1, 45, 46.0]), 360)
    members = testbed.ensemble(like, major=600, minor=300, members=400)
    row, degree = members.sel(lat=lat), np.radians(RADIUS)
    zonal = length(row, row.roll(lon=1), degree * np.cos(np.radians(lat)))
    assert zonal == pytest.approx(600, rel=0.02)
    assert length(row, members.sel(lat=lat + 1), degree) == pytest.approx(300, rel=0.02)
    assert np.ptp(members.sel(lat=-90).values, axis=1).max() < 1e-4


def test_a_deformation_gives_the_tensor_that_true_tensor_says():
    def waves(x, y):
        return x + 8 * np.sin(x / 20), y + x / 2

    like = plane(60, 120)
    truth = xlscale.metric_tensor(testbed.true_tensor(like, 6, deformation=waves))
    slope = 1 + 0.4 * np.cos(like.x / 20) + like
    np.testing.assert_allclose(truth.xx, (slope**2 + 0.25).T / 36, rtol=1e-6)
    np.testing.assert_allclose(truth.xy, 0.5 / 36, rtol=1e-6)
    members = testbed.ensemble(like, 6, deformation=waves, members=500).values
    for i in (1, 62):
        found = length(members[..., i], members[..., i + 1], 1)
        assert found == pytest.approx(float(truth.xx[0, i]) ** -0.5, rel=0.03)


def test_sliding_latitudes_lengthens_the_true_tensor_on_the_sphere():
    like = globe(np.array([0, 30, 60.0]), 12)
    truth = testbed.true_tensor(like, 500, deformation=lambda lon, lat: (lon, lat / 2))
    zonal = 500 * np.cos(np.radians(like.lat)) / np.cos(np.radians(like.lat / 2))
    np.testing.assert_allclose(truth.major, 1000, rtol=1e-6)
    np.testing.assert_allclose(truth.minor, like + zonal, rtol=1e-6)


def test_gaps_and_levels_are_kept_and_an_ensemble_dimension_is_replaced():
    like = plane(20, 30).expand_dims(number=2, depth=[0, 10]).transpose("x", "depth", ...)
    like = like.where(like.x > like.depth)
    members = testbed.ensemble(like.chunk(), 2, members=50)
    assert members.dims == ("member", "x", "depth", "y")
    assert (members.isnull() == like.isel(number=0).isnull()).all()
    assert abs(correlation(members[:, 11:, 0], members[:, 11:, 1])) < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: testbed.circle(0), "truncation"),
        (lambda: testbed.circle(model="exponential"), "no Daley length"),
        (lambda: testbed.circle(variance=-1), "variance runs from -1"),
        (lambda: testbed.circle(variance=[1, 2]), "241 of them"),
        (lambda: testbed.circle(length_scale=15_000).ensemble(), "antipode"),
        (lambda: testbed.ensemble(plane(4, 4)), "Give either"),
        (lambda: testbed.ensemble(plane(4, 4), 3, major=3, minor=2), "Give either"),
        (lambda: testbed.ensemble(plane(4, 4), -3), "length_scale must be"),
        (lambda: testbed.ensemble(plane(4, 4), 3, angle="north"), "angle must be"),
        (lambda: testbed.ensemble(plane(4, 4), 3, deformation=lambda x: x), "deformation failed"),
        (lambda: testbed.ensemble(plane(4, 4), 3, deformation=lambda x, y: (np.nan, y)), "finite"),
        (lambda: testbed.ensemble(plane(4, 4) * np.nan, 3), "masked everywhere"),
        (lambda: testbed.ensemble(plane(4, 4).to_dataset(name="t"), 3), "must be a DataArray"),
        (
            lambda: testbed.ensemble(
                plane(4, 4),
                30,
                grid=xlscale.Grid.cartesian(x="x", y="y", dx=1, dy=1, periodic=["x"]),
            ),
            "does not fit",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(xlscale.XlscaleError, match=message):
        call()
