"""Correlation length scales of model errors, from ensembles and long runs."""
