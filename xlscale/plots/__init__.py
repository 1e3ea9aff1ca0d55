"""Pictures of results."""

from xlscale.plots.dispatch import plot

__all__ = ["plot"]
