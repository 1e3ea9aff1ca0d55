"""Length scales and spreads, laid out as assimilation systems read them."""

from xlscale.exports._roms import ROMS_VARIABLES, roms, roms_hdecay, roms_std
from xlscale.exports._saber import saber

__all__ = ["ROMS_VARIABLES", "roms", "roms_hdecay", "roms_std", "saber"]
