"""Settings that the tests and the docstrings' examples share."""

import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

import xlscale

matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_and_figures(doctest_namespace):
    import matplotlib.pyplot as plt

    doctest_namespace.update(np=np, xr=xr, xlscale=xlscale)
    yield
    plt.close("all")
