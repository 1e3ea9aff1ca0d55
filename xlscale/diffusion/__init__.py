"""The diffusion covariance model, and the discrete diffusion that it rests on."""

from xlscale.diffusion.covariance import covariance_operator, simulate
from xlscale.diffusion.heat import Heat

__all__ = ["Heat", "covariance_operator", "simulate"]
