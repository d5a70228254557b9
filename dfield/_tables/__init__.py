"""Columns of measurements: in memory, in NetCDF or Zarr, or in text as people save it."""
