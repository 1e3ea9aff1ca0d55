"""ROMS and CROCO: an Arakawa C grid whose u, v and psi points lie between the rho points."""

from xlscale.grids.family import Family, Points, words


def _points(name: str, **stagger: str) -> Points:
    return Points(
        name,
        lonlat=((f"lon_{name}", f"lat_{name}"), (f"nav_lon_{name}", f"nav_lat_{name}")),
        xy=((f"x_{name}", f"y_{name}"),),
        widths=() if stagger else (("pm", "pn"),),
        # The land, then the cells that are dry at each time.
        masks=(f"mask_{name}", f"wetdry_mask_{name}"),
        stagger=stagger,
    )


ROMS = Family(
    "ROMS",
    signature=words(
        "xi_rho xi_u xi_v xi_psi eta_rho eta_u eta_v eta_psi lon_rho lon_psi nav_lon_rho x_rho "
        "mask_rho pn"
    ),
    points=(
        _points("rho"),
        _points("u", xi_rho="xi_u"),
        _points("v", eta_rho="eta_v"),
        _points("psi", xi_rho="xi_u", eta_rho="eta_v"),
    ),
    # CROCO keeps one name for dimensions of equal length, and has x_ and y_ through XIOS.
    synonyms=(
        words("xi_rho xi_v x_rho x_v x_w"),
        words("xi_u xi_psi x_u"),
        words("eta_rho eta_u y_rho y_u y_w"),
        words("eta_v eta_psi y_v"),
    ),
    metrics=r"h|hraw|f|angle|dndx|dmde|z_rho|z_w|(lon|lat|x|y)_vert",
    inverse_widths=True,
)
