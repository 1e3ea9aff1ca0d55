"""FVCOM: scalars on the nodes of triangles and currents at their centres."""

from xlscale.grids.family import Family, Points, words

FVCOM = Family(
    "FVCOM",
    signature=words("nele lonc siglay wet_nodes"),
    points=(
        Points("node", lonlat=(("lon", "lat"),), xy=(("x", "y"),), masks=("wet_nodes",)),
        Points("element", lonlat=(("lonc", "latc"),), xy=(("xc", "yc"),), masks=("wet_cells",)),
    ),
    metrics=r"h(_center)?|nv|nbe|ntsn|nbsn|ntve|nbve|a[12]u|aw[0xy]|art[12]|partition"
    r"|sigl(ay|ev)(_center)?|wet_(nodes|cells)_prev_(int|ext)",
)
