"""What the usual names and the CF attributes say that a dimension or a variable is.

Names are compared whole and in lower case, never by a prefix.
"""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import cache

import xarray as xr

Variables = Mapping[Hashable, xr.Variable]

_STAGGER = r"(_(rho|psi|[tuvwfcg]|stag|grid_[tuvwf]|\d+))?"
_ALONG = {
    "x": re.compile(
        rf"(x|i|xi|n[xi]|[rn]?lon|longitude|west_east|x[chqgt]|x[tu]_ocean|cols?|columns?"
        rf"|easting|grid_xt|grid_longitude|projection_x_coordinate|i_index|xdim){_STAGGER}"
    ),
    "y": re.compile(
        rf"(y|j|eta|n[yj]|[rn]?lat|latitude|south_north|y[chqgt]|y[tu]_ocean|rows?"
        rf"|northing|grid_yt|grid_latitude|projection_y_coordinate|j_index|ydim){_STAGGER}"
    ),
}
_VERTICAL = re.compile(
    r"(z|k|nz|[imp]?lev|levels?|layers?|depth[tuvw]?|height|altitude|alt|pressure|pres|sigma"
    r"|(pressure|model|vertical)_levels?|model_level_number|isobaric(inhpa|inpa)?|hybrid"
    r"|heightabove(ground|sea)|generalvertical(layer)?|s_rho|s_w|bottom_top(_stag)?"
    r"|soil_layers_stag|num_metgrid_levels|nav_lev|olevel|gdep[tw]_(0|1d)|z_?[tlwi]|z_w_(top|bot)"
    r"|s[tw]_ocean|sigl(ay|ev)|nvertlevels(p1)?|[pz](full|half))(_?\d+)?"
)
_TIME = re.compile(r"t|times?|step|time_(counter|\d+)|(ocean|valid|scrum|forecast|lead)_?time")
_ENSEMBLE = re.compile(
    r"members?|mem|number|reali[sz]ations?|ensembles?|n?ens|(ens|ensemble)_?(members?|mem|number)"
    r"|member_(id|number)|perturbation_?number|ens\d|ensemble\d"
)


def text(variable: xr.Variable | xr.DataArray, attribute: str) -> str:
    """A text attribute, wherever decoding has left it; empty if there is none."""
    value = variable.attrs.get(attribute, variable.encoding.get(attribute))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else ""


def lower(name: Hashable) -> str:
    """A name as it is compared."""
    return str(name).lower()


def listed(names: Iterable[Hashable]) -> str:
    """Names as a message shows them."""
    return ", ".join(repr(name) for name in names) or "none"


def has_cf_role(variable: xr.Variable, role: str) -> bool:
    """Whether the attributes mark one of cf-xarray's coordinates or axes, in any letter case."""
    attrs = variable.attrs
    return any(
        key in attrs and text(variable, key).lower() in values
        for key, values in _criteria(role).items()
    )


def axis_of(dim: Hashable, variables: Variables) -> str | None:
    """Whether a dimension runs along "x" or "y", where its name or its coordinate tells."""
    for axis, pattern in _ALONG.items():
        if dim in variables and has_cf_role(variables[dim], axis.upper()):
            return axis
        if pattern.fullmatch(lower(dim)):
            return axis
    return None


def is_vertical(name: Hashable, variables: Variables) -> bool:
    """Whether a dimension or a variable is a height, a depth, a pressure or a level."""
    if _VERTICAL.fullmatch(lower(name)):
        return True
    return name in variables and any(has_cf_role(variables[name], r) for r in ("Z", "vertical"))


def is_time(dim: Hashable, variables: Variables) -> bool:
    """Whether a dimension is a time, decoded or not."""
    if _TIME.fullmatch(lower(dim)):
        return True
    label = variables.get(dim)
    return label is not None and (
        label.dtype.kind in "mM" or " since " in text(label, "units") or has_cf_role(label, "T")
    )


def is_ensemble(dim: Hashable) -> bool:
    """Whether a dimension has one of the usual names for members."""
    return bool(_ENSEMBLE.fullmatch(lower(dim)))


@cache
def _criteria(role: str) -> dict[str, frozenset[str]]:
    from cf_xarray.criteria import coordinate_criteria

    return {
        key: frozenset(value.lower() for value in values)
        for key, values in coordinate_criteria[role].items()
        if isinstance(values, tuple)
    }
