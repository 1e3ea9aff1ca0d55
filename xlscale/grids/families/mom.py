"""MOM5 (a B grid) and MOM6 (a C grid). Their 1-D axes are nominal, so `geolon` goes first."""

from xlscale.grids.family import Family, Points, words

MOM = Family(
    "MOM",
    signature=words("xh xq xt_ocean xu_ocean geolon geolon_t geolon_c geolon_u geolon_v"),
    points=(
        Points(
            "tracer",
            lonlat=(("geolon", "geolat"), ("geolon_t", "geolat_t")),
            masks=("wet", "kmt"),
            wet_levels="kmt",
        ),
        Points("u", lonlat=(("geolon_u", "geolat_u"),), masks=("wet_u",)),
        Points("v", lonlat=(("geolon_v", "geolat_v"),), masks=("wet_v",)),
        Points(
            "corner", lonlat=(("geolon_c", "geolat_c"),), masks=("wet_c", "kmu"), wet_levels="kmu"
        ),
    ),
    nominal=words("xh xq xt_ocean xu_ocean"),
    levels=words("st_ocean st_edges_ocean"),
    metrics=r"d[xy](t|u|cu|cv|bu)|area_[tu]|areacello(_[bc][uv])?|deptho|depth_ocean|h[tu]"
    r"|coriolis|(sin|cos)_rot",
)
