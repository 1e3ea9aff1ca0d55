"""The known layouts. A new model family is one file here, and its entry below."""

from xlscale.grids.families.fvcom import FVCOM
from xlscale.grids.families.icon import ICON
from xlscale.grids.families.mom import MOM
from xlscale.grids.families.mpas import MPAS
from xlscale.grids.families.nemo import NEMO
from xlscale.grids.families.pop import POP
from xlscale.grids.families.roms import ROMS
from xlscale.grids.families.wrf import WRF

FAMILIES = (ROMS, WRF, NEMO, MOM, POP, ICON, MPAS, FVCOM)
