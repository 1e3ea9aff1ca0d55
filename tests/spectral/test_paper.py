"""The experiments of Pannekoucke, Berre and Desroziers (2008), through the public interface."""

import numpy as np
import pytest
import xarray as xr

from tests.spectral.domains import RADIUS, gaussian_latitudes, globe
from xlscale import testbed

SPECTRAL = {"derivative": "spectral"}
FORMULAE = {"daley": SPECTRAL, "belo_pereira_berre": SPECTRAL, "parabola": {}, "gaussian": {}}

# In km at points 0, 60 and 120, in the order of FORMULAE.
FIGURE_3 = {
    "gaussian": [
        (600.0, 353.7, 112.7),
        (590.1, 349.3, 114.8),
        (605.7, 363.5, 138.5),
        (600.0, 353.7, 104.2),
    ],
    "gaspari_cohn": [
        (608.8, 362.7, 115.9),
        (600.5, 358.5, 118.1),
        (619.9, 375.7, 141.3),
        (614.3, 366.2, 108.4),
    ],
    "soar": [
        (629.6, 384.7, 143.7),
        (620.9, 380.4, 145.3),
        (657.3, 412.3, 170.8),
        (652.0, 403.8, 146.7),
    ],
}


@pytest.mark.parametrize("model", FIGURE_3)
def test_the_whole_table_of_figure_3_holds_to_a_thousandth(model):
    members = testbed.circle(model=model, stretching=2.4).exact_ensemble()
    found = [
        getattr(members.lscale, formula)(center=False, direction="x", **options)[[0, 60, 120]]
        for formula, options in FORMULAE.items()
    ]
    np.testing.assert_allclose(found, FIGURE_3[model], rtol=1e-3)


@pytest.mark.parametrize("formula", ["daley", "belo_pereira_berre", "gaussian"])
@pytest.mark.parametrize(
    "lat",
    [np.linspace(90, -90, 61), np.arange(-88.5, 90, 3), gaussian_latitudes(64).round(2)],
    ids=["poles", "centres", "gaussian"],
)
def test_an_isotropic_length_comes_back_in_both_directions_on_the_whole_sphere(lat, formula):
    pytest.importorskip("ducc0")
    members = testbed.ensemble(globe(lat, 120), 600, members=200)
    length = getattr(members.lscale, formula)(**FORMULAE[formula])
    np.testing.assert_allclose(length.median(["lat", "lon"]), [600, 600], rtol=0.015)
    assert length.sel(direction="y").notnull().all()


def plain_belo_pereira_berre(values, lat):
    """Equation 3 for values (member, time, lat, lon), with the zonal derivative by FFT."""
    errors = values - values.mean(axis=0)
    size = values.shape[-1]
    slope = np.fft.irfft(np.fft.rfft(errors) * 1j * np.arange(size // 2 + 1), size)
    variance, mixed, rough = (
        np.mean(a * b, axis=(0, 1)) for a, b in [(errors, errors), (errors, slope), (slope, slope)]
    )
    return (
        RADIUS
        * np.cos(np.radians(lat))[:, None]
        * np.sqrt(variance / (rough - mixed**2 / variance))
    )


@pytest.mark.parametrize(
    ("name", "variable", "median_ratio"),
    [
        ("ens_era5_eda_global.grib", "z", (0.95, 1.02)),
        ("ens_era5_eda_global.grib", "t", (0.95, 1.02)),
        # Surface temperature jumps at coasts, and a spectral derivative rings far from a jump.
        ("ens_ensembles_seasonal.nc", "tas", (0.75, 0.9)),
    ],
)
def test_figure_10_both_formulae_draw_the_same_map_of_a_real_ensemble(
    real, name, variable, median_ratio
):
    field = real(name)[variable].isel(isobaricInhPa=0, missing_dims="ignore")
    options = {"over": "time", "direction": "zonal"}
    spectral = field.lscale.belo_pereira_berre(**options, **SPECTRAL)
    gaussian = field.lscale.gaussian(**options)

    lat = field.latitude.astype(float)
    values = field.transpose(..., "time", "latitude", "longitude").values.astype(float)
    plain = plain_belo_pereira_berre(values[:, :, 1:-1], lat.values[1:-1])
    np.testing.assert_allclose(spectral[1:-1], plain, rtol=1e-5)

    cell = 2 * np.pi * RADIUS * np.cos(np.radians(lat)) / field.longitude.size
    resolved = gaussian.where(gaussian > 1.5 * cell)
    assert resolved.count() > 1000
    assert median_ratio[0] < (spectral / resolved).median() < median_ratio[1]
    assert xr.corr(np.log(spectral), np.log(resolved)) > 0.85
