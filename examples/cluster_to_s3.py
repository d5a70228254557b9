"""A cluster writes a field to object storage, and xarray analyses it from there.

    python examples/cluster_to_s3.py s3://BUCKET/field.zarr [SCHEDULER]

Credentials come from the environment. Run it again to resume. Without a scheduler, the work is
done by threads of this process.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from distributed import Client
from scipy import stats

from dfield import Axis, Grid, Model, Step, kernels, measures, simulate, verify

#: Only this machine can reach a local cluster.
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}


def main(folder, size=8192, *, store, scheduler=None, storage_options=None):
    axis = Axis(0, 1, size)
    model = Model(kernels.Epanechnikov(32), measures.Stable(1.7))
    sim = simulate(model, Grid(y=axis, x=axis), method=Step(), seed=7, dtype="float32")
    law = sim.theory.stable_parameters()
    levels = xr.DataArray(law.scale * np.geomspace(0.5, 30, 12), dims="level")
    with Client(scheduler) if scheduler else Client(processes=False, **LOOPBACK):
        sim.to_zarr(store, storage_options=storage_options)
        print(verify(store, storage_options=storage_options))
        field = xr.open_zarr(store, storage_options=storage_options).field
        share = (field > levels).mean(["y", "x"]).compute()
        peaks = field.coarsen(y=size // 64, x=size // 64).max().compute()

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    peaks.plot.imshow(ax=left, robust=True, cmap="magma", center=False)
    left.set(title="Block maxima", aspect="equal")
    right.loglog(levels, share, "o", label="stored field")
    right.loglog(
        levels, stats.levy_stable.sf(levels, law.alpha, 0, scale=law.scale), label="theory"
    )
    right.set(title="Share of the field above a level", xlabel="level")
    right.legend()
    figure.savefig(folder / "cluster_to_s3.png", dpi=90)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(), store=sys.argv[1], scheduler=(sys.argv[2:] or [None])[0])
