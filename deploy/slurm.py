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
import contextlib
import logging
import os
import subprocess
import tempfile
import threading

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
parser.add_argument("--poll", type=float, default=60, help="seconds between looks for ended jobs")
args = parser.parse_args()
for option in ("jobs", "cores", "poll"):
    if not getattr(args, option) > 0:
        parser.error(f"--{option} must be positive, got {getattr(args, option)}")

logging.basicConfig(format="%(asctime)s %(message)s")
log = logging.getLogger("dfield")
log.setLevel(logging.INFO)
simulation = dfield.load_spec(args.spec)


def report(done, total):
    if 100 * done // total > 100 * (done - 1) // total:
        log.info("%d of %d", done, total)


def queued():
    """The numbers of this user's jobs that are waiting or running."""
    command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={os.getuid()}"]
    # These variables would filter the list, and so make live jobs look ended.
    env = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    return subprocess.check_output(command, env=env, text=True, timeout=120).split()


def replace_ended_jobs(cluster):
    """dask-jobqueue misses the end of a job that had several workers, or none yet."""
    jobs = dict(cluster.workers)  # first, since a job submitted later may not be listed
    live = queued()
    if ended := [name for name, job in jobs.items() if job.job_id not in live]:
        log.info("Replacing %d of %d jobs", len(ended), args.jobs)
        cluster.sync(cluster.scale_down, ended)
    cluster.scale(jobs=args.jobs)


@contextlib.contextmanager
def keeping_jobs(cluster):
    done = threading.Event()

    def watch():
        while not done.wait(args.poll):
            try:
                replace_ended_jobs(cluster)
            except Exception as error:  # SLURM may be busy, and answer next time
                log.warning("Could not replace ended jobs: %s", error)

    cluster.scale(jobs=args.jobs)
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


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
    keeping_jobs(cluster),
):
    # Jobs may wait long in the queue.
    simulation.to_zarr(args.store, progress=report, worker_timeout=6 * 3600)
