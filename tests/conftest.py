import os

import dask
import pytest
from hypothesis import HealthCheck, settings

# Set before any client or worker starts, so that no test can reach a cloud metadata address.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["NO_GCE_CHECK"] = "true"
os.environ.pop("DASK_SCHEDULER_ADDRESS", None)
os.environ["MPLBACKEND"] = "Agg"
# The test processes, which inherit this, fill the cores already. BLAS's threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def loopback_client():
    """Two worker processes; tests pass it as `scheduler=`."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def no_computing():
    """Any Dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield
