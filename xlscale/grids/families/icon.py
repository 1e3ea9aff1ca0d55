"""ICON: the centres, edges and vertices of triangles, in radians."""

from xlscale.grids.family import Family, Points, words

ICON = Family(
    "ICON",
    signature=words("clon elon vlon ncells"),
    points=(
        Points("cell", lonlat=(("clon", "clat"),), masks=("wet_c",)),
        Points("edge", lonlat=(("elon", "elat"),), masks=("wet_e",)),
        Points("vertex", lonlat=(("vlon", "vlat"),)),
    ),
    # The grid file says `cell`, and the output `ncells`.
    synonyms=(words("cell cells ncells values"),),
    metrics=r"(cell|dual)_area(_p)?|lsm_[ce]|\w+_of_(cell|edge|vertex)|(lon|lat)_cell_centre",
    radians=True,
)
