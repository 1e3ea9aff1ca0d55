"""Length scales and spreads, laid out as assimilation systems read them."""

from xlscale.exports._roms import roms, roms_hdecay, roms_std
from xlscale.exports._saber import saber

__all__ = ["roms", "roms_hdecay", "roms_std", "saber"]
