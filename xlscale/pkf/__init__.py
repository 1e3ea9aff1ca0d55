"""The parametric Kalman filter of Pannekoucke et al. (2016), and the exact filter beside it.

The filter carries a covariance as its variance and its local ellipse of correlation, in the
Dataset that `xlscale.tensor` returns.
"""

from xlscale.pkf.analysis_step import analysis
from xlscale.pkf.exact import ExactFilter
from xlscale.pkf.forecast_step import forecast

__all__ = ["ExactFilter", "analysis", "forecast"]
