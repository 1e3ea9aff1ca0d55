"""MPAS: the cells, edges and vertices of a Voronoi mesh, in radians or on a plane."""

from collections.abc import Mapping
from typing import Any

from xlscale.grids.family import Family, Points, words


def _is_planar(attrs: Mapping[Any, Any]) -> bool:
    """On a sphere, `xCell` and `yCell` are two of three components."""
    return str(attrs.get("on_a_sphere", "")).strip().upper() == "NO"


MPAS = Family(
    "MPAS",
    signature=words("loncell lonedge lonvertex xcell"),
    points=tuple(
        Points(name, lonlat=((f"lon{name}", f"lat{name}"),), xy=((f"x{name}", f"y{name}"),))
        for name in ("cell", "edge", "vertex")
    ),
    is_planar=_is_planar,
    metrics=r"(z|f|area|indexto|maxlevel|minlevel)(cell|edge|vertex|triangle)(id)?|d[cv]edge"
    r"|\w+on(cell|edge|vertex)|angleedge|meshdensity",
    radians=True,
)
