"""From a block of increments to a block of the field. No Dask and no xarray here."""
