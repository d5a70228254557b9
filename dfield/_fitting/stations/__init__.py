"""Fitting at scattered points."""

from dfield._fitting.stations.contest import fit_stations

__all__ = ["fit_stations"]
