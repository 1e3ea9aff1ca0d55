"""WRF and its preprocessor: a C grid whose staggered points enclose the mass points.

`LANDMASK` is no mask here, because the atmosphere covers land and sea alike.
"""

from xlscale.grids.family import Family, Points, words


def _points(name: str, suffixes: tuple[str, ...], **stagger: str) -> Points:
    factor = f"mapfac_{name[0]}"
    x, y = (stagger.get(dim, dim) for dim in ("west_east", "south_north"))
    return Points(
        name,
        lonlat=tuple((f"xlong{suffix}", f"xlat{suffix}") for suffix in suffixes),
        widths=((f"{factor}x", f"{factor}y"), (factor, factor)),
        dims=(x, y),
        stagger=stagger,
    )


WRF = Family(
    "WRF",
    signature=words("west_east west_east_stag south_north south_north_stag xlong xlong_m"),
    points=(
        _points("mass", ("", "_m")),
        _points("u", ("_u",), west_east="west_east_stag"),
        _points("v", ("_v",), south_north="south_north_stag"),
    ),
    metrics=r"mapfac_\w+|mf_vx_inv|(sin|cos)alpha(_[uv])?|[ef]|(land|lake)mask|xland|clat|clong",
    inverse_widths=True,
    spacing_attributes=("DX", "DY"),
    outer_stagger=True,
)
