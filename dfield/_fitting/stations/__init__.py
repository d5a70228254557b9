"""Fitting at scattered points."""

from dfield._fitting.stations.rounds import fit_stations

__all__ = ["fit_stations"]
