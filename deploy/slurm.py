#!/usr/bin/env python
# fmt: off
#SBATCH --job-name=dfield
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --requeue
# fmt: on
"""Run a spec on workers that are SLURM jobs. Submitting it again resumes.

With dfield, dask-jobqueue and cryptography in the active environment:

    sbatch deploy/slurm.py field.toml /scratch/me/field.zarr --interface ib0 --jobs 8
"""

import argparse
import logging
import tempfile

from dask_jobqueue import SLURMCluster
from distributed import Client, Security

import dfield

parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
parser.add_argument("spec")
parser.add_argument("store", help="on a file system that all nodes share, or a URL")
parser.add_argument("--interface", required=True, help="that of the cluster's internal network")
parser.add_argument("--jobs", type=int, default=4)
parser.add_argument("--cores", type=int, default=16, help="for each job")
parser.add_argument("--queue", help="the partition")
parser.add_argument("--walltime", default="04:00:00", help="of each job; ended ones are replaced")
args = parser.parse_args()

logging.basicConfig(format="%(asctime)s %(message)s")
log = logging.getLogger("dfield")
log.setLevel(logging.INFO)
simulation = dfield.load_spec(args.spec)


def report(done, total):
    if 100 * done // total > 100 * (done - 1) // total:
        log.info("%d of %d", done, total)


# Other users can reach these nodes, so only holders of this run's own certificate may connect.
# The folder that passes it to the workers is readable by its owner alone.
with (
    tempfile.TemporaryDirectory(prefix=".dfield-tls-", dir=".") as keys,
    SLURMCluster(
        queue=args.queue,
        walltime=args.walltime,
        cores=args.cores,
        processes=args.cores,
        memory=f"{2 * args.cores}GiB",
        interface=args.interface,
        security=Security.temporary(),
        shared_temp_directory=keys,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        # glibc is to keep freed buffers of a chunk's size.
        job_script_prologue=[
            "export MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=134217728"
        ],
    ) as cluster,
    Client(cluster),
):
    cluster.adapt(minimum_jobs=args.jobs, maximum_jobs=args.jobs)
    # Jobs may wait long in the queue.
    simulation.to_zarr(args.store, progress=report, worker_timeout=6 * 3600)
