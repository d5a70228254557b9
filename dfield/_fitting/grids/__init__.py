"""The fit to an array: bounded statistics are summed chunk by chunk, and matched to the model's."""

from dfield._fitting.grids.contest import fit_grid

__all__ = ["fit_grid"]
