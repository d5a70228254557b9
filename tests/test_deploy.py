"""The commands in deploy/, run against local processes with only names and places changed."""

import json
import re
import shlex
import sys
import tomllib
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest
import yaml

import dfield
from tests.storage.processes import Processes, free_port
from tests.storage.servers import s3, s3_server
from tests.storage.stores import SMALL_SPEC, contents

__all__ = ["s3", "s3_server"]

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
CONFIG_MAP, POLICY, DASK_JOB = yaml.safe_load_all((DEPLOY / "daskjob.yaml").read_text())
STEPS = re.findall(r"(?m)^([A-Z]+) (.*)", (DEPLOY / "Dockerfile").read_text().replace("\\\n", ""))


@pytest.fixture
def processes(tmp_path):
    """With the image's settings, but for its paths."""
    (tmp_path / "field.toml").write_text(SMALL_SPEC)
    settings = dict(word.split("=") for word in dict(STEPS)["ENV"].split())
    with Processes(tmp_path, **{k: v for k, v in settings.items() if "/" not in v}) as started:
        yield started


def undisturbed(folder):
    dfield.load_spec(folder / "field.toml").to_zarr(folder / "whole")
    return contents(folder / "whole")


def localized(words, places):
    pattern = "|".join(map(re.escape, places))
    return [re.sub(pattern, lambda found: str(places[found[0]]), word) for word in words]


def test_the_image_is_built_from_what_exists_and_runs_without_root(processes):
    copied = [n for step, rest in STEPS if step == "COPY" for n in rest.split()[:-1]]
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for name in copied[: copied.index("--from=build")]:
        assert (ROOT / name).exists() and f"!{name}" in allowed
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = re.search(r'"\.\[(.*)\]"', str(STEPS))[1].split(",")
    assert set(extras) <= set(project["optional-dependencies"])
    assert project["readme"] in copied
    last = dict(STEPS)
    assert int(last["USER"].partition(":")[0]) > 0
    assert "EXPOSE" not in last
    assert processes.start(*json.loads(last["CMD"])).finish() == 0


def test_compose_publishes_nothing():
    for service in COMPOSE["services"].values():
        assert not {"ports", "network_mode", "privileged", "user"} & set(service)
        assert all(COMPOSE["networks"][name]["internal"] for name in service["networks"])


def test_the_compose_commands_write_the_field(processes, tmp_path):
    port = free_port()
    places = {"scheduler:8786": f"127.0.0.1:{port}", "8786": port, "/spec/": "", "/data/": ""}
    started = {}
    for name, service in COMPOSE["services"].items():
        command = service["command"].replace("--host scheduler", "--host 127.0.0.1")
        started[name] = processes.start(*localized(shlex.split(command), places))
    assert started["run"].finish() == 0, started["run"].output
    assert contents(tmp_path / "field.zarr") == undisturbed(tmp_path)


def pods():
    cluster = DASK_JOB["spec"]["cluster"]["spec"]
    parts = cluster["scheduler"], cluster["worker"], DASK_JOB["spec"]["job"]
    return [part["spec"] for part in parts]


def settings(container):
    return {each["name"]: each["value"] for each in container.get("env", []) if "value" in each}


@pytest.mark.parametrize(("failures", "tries", "status"), [(0, 1, 0), (1, 2, 0), (99, 3, 2)])
def test_the_daskjobs_pod_ends_after_a_few_tries(processes, tmp_path, failures, tries, status):
    """The operator deletes the cluster when the pod's phase becomes Succeeded or Failed."""
    *_, pod = pods()
    assert pod["restartPolicy"] == "Never"
    failing = f"echo >>tries; test $(wc -l <tries) -gt {failures} || exit 2"
    assert processes.start(*pod["containers"][0]["command"], "sh", "-c", failing).finish() == status
    assert (tmp_path / "tries").read_text() == "\n" * tries


def test_the_daskjob_admits_only_its_own_pods_and_the_operator(tmp_path):
    own = {"matchLabels": {"dask.org/cluster-name": DASK_JOB["metadata"]["name"]}}
    service = DASK_JOB["spec"]["cluster"]["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert own["matchLabels"].items() <= service["selector"].items()
    assert POLICY["spec"]["podSelector"] == own
    ((mine, operator),) = (rule["from"] for rule in POLICY["spec"]["ingress"])
    assert mine == {"podSelector": own} and operator["namespaceSelector"]["matchLabels"]
    for pod in pods():
        assert "hostNetwork" not in pod
        assert pod["containers"][0]["securityContext"]["runAsNonRoot"]
    (tmp_path / "field.toml").write_text(CONFIG_MAP["data"]["field.toml"])
    assert dfield.load_spec(tmp_path / "field.toml").to_xarray().field.size == 2**32


def test_the_daskjob_commands_write_the_field_to_s3(processes, tmp_path, s3):
    port, http = free_port(), free_port()
    env = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}", "DASK_WORKER_NAME": "worker-1"}
    places = {f"$({name})": value for name, value in (env | {"POD_IP": "127.0.0.1"}).items()}
    places |= {"8786": port, "8787": http, "/spec/": "", "my-bucket": s3.name}
    containers = [pod["containers"][0] for pod in pods()]
    *_, run = (
        processes.start(
            *localized([*each.get("command", []), *each["args"]], places),
            env=settings(each) | (env | s3.environment if "envFrom" in each else {}),
        )
        for each in containers
    )
    assert run.finish() == 0, run.output
    assert s3.contents() == undisturbed(tmp_path)
    probe = containers[0]["readinessProbe"]["httpGet"]["path"]
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{http}{probe}") as response:
        assert response.status == 200


#: Job 1 ends before it has a worker, job 2 when a worker is given its first chunk, and job 3 lasts.
SBATCH = """
echo >>submitted; job=$(($(wc -l <submitted))); cp "$1" job-$job.sh; touch queue/$job
test $job = 2 && export DASK_DISTRIBUTED__WORKER__PRELOAD="['$PWD/walltime.py']"
(test $job = 1 || bash job-$job.sh; rm queue/$job) >job-$job.log 2>&1 &
echo "Submitted batch job $job"
"""
WALLTIME = """
import multiprocessing, os, signal
from dfield._storage.claim import Claim

def end_job(*_):
    try:
        os.kill(multiprocessing.parent_process().pid, signal.SIGKILL)
    finally:
        os._exit(1)

Claim.put = end_job
"""


def test_the_slurm_script_replaces_ended_jobs_and_writes_the_field_over_tls(processes, tmp_path):
    stand_ins = {
        "sbatch": SBATCH,
        # Its first answer is that of a busy controller.
        "squeue": "test -e asked || { touch asked; exit 1; }; ls queue",
        "scancel": 'echo "$1" >>cancelled',
    }
    (tmp_path / "walltime.py").write_text(WALLTIME)
    (tmp_path / "queue").mkdir()
    (tmp_path / "bin").mkdir()
    for name, body in stand_ins.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    interfaces = psutil.net_if_addrs().items()
    loopback = next(name for name, found in interfaces if "127.0.0.1" in [a.address for a in found])
    run = processes.start(
        *(sys.executable, DEPLOY / "slurm.py", "field.toml", "field.zarr"),
        *("--interface", loopback, "--jobs", "1", "--cores", "2", "--poll", "0.5"),
        env={"PATH": f"{tmp_path / 'bin'}:/usr/bin:/bin"},
    )
    assert run.finish() == 0, run.output
    assert contents(tmp_path / "field.zarr") == undisturbed(tmp_path)
    assert "tls://127.0.0.1:" in (tmp_path / "job-3.sh").read_text()
    assert "Registered to" in (tmp_path / "job-2.log").read_text()
    assert set((tmp_path / "cancelled").read_text().split()) == {"1", "2", "3"}
    assert not any(tmp_path.glob(".dfield-tls-*"))
