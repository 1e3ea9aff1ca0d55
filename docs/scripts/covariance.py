"""Make the figure and the table of accuracy of the page on the covariance model."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator

import xlscale

DOCS = Path(__file__).resolve().parents[1]
SIZE = 101

AXIS = np.arange(SIZE, dtype=float)
PLANE = xr.DataArray(
    np.zeros((SIZE, SIZE)), {name: (name, AXIS, {"units": "km"}) for name in "yx"}, ("y", "x")
)
SEA = PLANE.where(xlscale.testbed.ensemble(PLANE, 7, members=1).values[0] < 0.8)
GLOBE = xr.DataArray(
    np.zeros((91, 180)), {"lat": np.linspace(-90, 90, 91), "lon": np.arange(0, 360, 2.0)}
)


def ellipses(like: xr.DataArray, major: object, minor: object, angle: object) -> xr.Dataset:
    """A tensor Dataset of unit variance."""
    maps = {"variance": 1, "major": major, "minor": minor, "angle": angle}
    return xr.Dataset({name: like + value for name, value in maps.items()})


def columns(operator: LinearOperator, points: np.ndarray) -> np.ndarray:
    """Some columns of an operator."""
    impulses = np.zeros((operator.shape[1], len(points)))
    impulses[points, np.arange(len(points))] = 1
    return operator @ impulses


def variance_error(params: xr.Dataset) -> str:
    """The RMS and the largest error of the diagonal of B, over 500 points."""
    points = np.random.default_rng(0).choice(np.flatnonzero(params.variance.notnull()), 500)
    error = np.sum(columns(xlscale.covariance_operator(params).sqrt.T, points) ** 2, axis=0) - 1
    return f"{np.sqrt(np.mean(error**2)):.1%} / {np.abs(error).max():.1%}"


def shape_errors(major: float, minor: float, angle: float) -> list[str]:
    """The largest errors of the length to a neighbour, and of ρ anywhere, amid open water."""
    operator = xlscale.covariance_operator(ellipses(PLANE, major, minor, angle))
    points = PLANE.size // 2 + np.array([0, 1, SIZE - 1, SIZE, SIZE + 1])
    step = (AXIS - SIZE // 2 + 1j * (AXIS[:, None] - SIZE // 2)) * np.exp(-1j * np.radians(angle))
    exponent = ((step.real / major) ** 2 + (step.imag / minor) ** 2).ravel()
    covariances = columns(operator, points)
    variances = np.diag(covariances[points])
    rho = covariances[points[1:], 0] / np.sqrt(variances[0] * variances[1:])
    length = np.sqrt(exponent[points[1:]] / (-2 * np.log(rho)))
    shape = covariances[:, 0] / variances[0] - np.exp(-exponent / 2)
    return [f"{np.abs(length - 1).max():.1%}", f"{np.abs(shape).max():.3f}"]


def table() -> str:
    """The accuracy for several tensors."""
    rows = [
        ["lengths in cells", "L", "ρ", "variance, open water", "variance, with coasts"],
        ["---"] * 5,
    ]
    for axes in [
        (1, 1, 0),
        (2, 2, 0),
        (3, 3, 0),
        (12, 12, 0),
        (3, 2, 45),
        (5, 3, 30),
        (12, 2, 20),
    ]:
        name = "{}" if axes[0] == axes[1] else "{} × {} at {}°"
        variances = [variance_error(ellipses(like, *axes)) for like in (PLANE, SEA)]
        rows.append([name.format(*axes), *shape_errors(*axes), *variances])
    noise = np.random.default_rng(0).normal(size=(2, SIZE, SIZE))
    rough = [ellipses(like, 5 * np.exp(0.8 * noise[0]), 3, 60 * noise[1]) for like in (PLANE, SEA)]
    rows.append(["random from point to point", "", "", *map(variance_error, rough)])
    rows.append(
        ["700 km on a globe of 2°", "", "", variance_error(ellipses(GLOBE, 700, 700, 0)), ""]
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def picture() -> None:
    """Correlations with a few points, and one member, where the ellipses circle the centre."""
    around = np.degrees(np.arctan2(AXIS[:, None] - 50, AXIS - 50)) + 90
    params = ellipses(SEA, 8, 3, around)
    sources = params.variance.where(False, 0)
    sources[12::25, 12::25] = 1
    response = xlscale.covariance_operator(params) @ sources.values.ravel()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    (SEA + response.reshape(SEA.shape)).plot(ax=left, vmin=0, vmax=1, cmap="Blues")
    xlscale.simulate(params, 1)[0].rename(None).drop_attrs(deep=False).plot(ax=right)
    left.set(title="B applied to impulses", aspect=1, facecolor="0.6")
    right.set(title="One member", aspect=1, facecolor="0.6", ylabel="")
    figure.savefig(DOCS / "figures" / "covariance.png", dpi=100)


if __name__ == "__main__":
    picture()
    (DOCS / "tables" / "covariance.md").write_text(table(), encoding="utf-8")
