"""Joins the Ray cluster in RAY_ADDRESS, or starts a private one that keeps to loopback."""

import json
import os
import re
import secrets
import site
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

from ispo_patches.errors import RunError, UserError
from ispo_patches.stack.upstream.patching import replace
from ispo_patches.support.credentials import is_secret
from ispo_patches.support.hardware import SHORT_SPIN, Device, cluster_address, core_count, gpu_count

QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "VLLM_NO_USAGE_STATS": "1", "RAY_DEDUP_LOGS": "0", "RAY_COLOR_PREFIX": "0"}
# Without these, Ray and vLLM find their own address by connecting to a public one, and then listen on it.
LOOPBACK_ONLY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "NCCL_SOCKET_IFNAME": "lo",
}
ON_CPU = {
    "CUDA_VISIBLE_DEVICES": "",
    "DS_ACCELERATOR": "cpu",
    **SHORT_SPIN,
    "TORCHDYNAMO_DISABLE": "1",  # vLLM compiles parts of its sampler even in eager mode
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
}
# nvcc would build FlashInfer's kernels at their first use.
ON_GPUS = {"VLLM_USE_FLASHINFER_SAMPLER": "0", "VLLM_ALLREDUCE_USE_FLASHINFER": "0"}
ALLOCATOR = ("PYTORCH_ALLOC_CONF", "PYTORCH_CUDA_ALLOC_CONF")
AUTHENTICATION = ("RAY_AUTH_MODE", "RAY_AUTH_TOKEN")
# What the driver's environment says about these reaches the workers on every node.
FORWARDED = ("HF_", "TRANSFORMERS_", "NCCL_", "VLLM_", "PYTORCH_", "TOKENIZERS_", "OMP_", "GOMP_", "DS_")
PER_NODE = ("VLLM_HOST_IP", "VLLM_PORT", "NCCL_SOCKET_IFNAME")
LOCAL_CPUS = 64  # Ray's CPUs are only a counter, of which each actor takes at most one


def _forwarded() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith(FORWARDED) and name not in PER_NODE}


def worker_environment(device: Device, processes: int = 1, shares_gpu: bool = False) -> dict[str, str]:
    """For an actor that computes at the same time as `processes - 1` others of its kind."""
    environment = {"NCCL_DEBUG": "WARN", "TOKENIZERS_PARALLELISM": "false", **QUIET}
    if device == "cpu":
        environment |= {**ON_CPU, "OMP_NUM_THREADS": str(max(core_count() // processes, 1))}
    else:
        environment |= ON_GPUS
    # Ray writes an actor's environment into its logs, so secrets go by `_job_environment`.
    environment |= {name: value for name, value in _forwarded().items() if not is_secret(name)}
    # vLLM can't sleep in expandable segments, and sharing one with an engine takes a call that containers deny.
    for name in environment.keys() & ALLOCATOR if shares_gpu else ():
        environment[name] = re.sub(r"expandable_segments\s*:\s*True", "expandable_segments:False", environment[name])
    if not cluster_address():
        environment["HOME"] = str(Path.home())  # Ray's own is private; the workers need the user's caches and logins
    return {**environment, "VLLM_ENABLE_V1_MULTIPROCESSING": "0"}


def _job_environment() -> dict[str, Any]:
    """What a cluster's workers need from the driver. Those of a private Ray inherit it."""
    job = json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")).get("runtime_env", {})
    environment: dict[str, Any] = {}
    # Ray can't merge a job's own entries with ours.
    if not {"py_modules", "excludes"} & job.keys():  # so that all nodes run the same code
        folders = [str(resources.files(package)) for package in ("ispo_patches", "openrlhf")]
        environment |= {"py_modules": folders, "excludes": ["__pycache__", "*.whl"]}
    hidden = {name: value for name, value in _forwarded().items() if is_secret(name)}
    if hidden and "worker_process_setup_hook" not in job:  # of a function, Ray logs only the name
        environment["worker_process_setup_hook"] = lambda: os.environ.update(hidden)
    return environment


def _keep_to_loopback() -> None:
    os.environ.update(LOOPBACK_ONLY)
    if "ray" in sys.modules:  # a user's code may have imported it, and it read the environment then
        replace("ray._private.ray_constants", "ENABLE_RAY_CLUSTER", False)


def _authenticate_with(values: dict[str, str]) -> None:
    for name in AUTHENTICATION:
        os.environ.pop(name, None)
    os.environ.update(values)
    if raylet := sys.modules.get("ray._raylet"):  # it read both when it was imported
        raylet.Config.initialize("")
        raylet.AuthenticationTokenLoader.instance().reset_cache()


class Cluster:
    """Entering it starts a private Ray, if one is needed, in the background. `connect` waits for it."""

    def __init__(self, device: Device, log_dir: Path) -> None:
        self.device, self.log = device, log_dir / "ray.log"
        self.host: subprocess.Popen[str] | None = None

    def __enter__(self) -> "Cluster":
        os.environ.update(QUIET)
        if self.device == "cpu":
            os.environ["DS_ACCELERATOR"] = "cpu"
        if not cluster_address():
            _keep_to_loopback()
            # Loopback is open to every user of the machine, and whoever reaches Ray can run code as us.
            self._authentication = {name: os.environ[name] for name in AUTHENTICATION if name in os.environ}
            _authenticate_with({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)})
            self.host = self._start_host()
        return self

    def _start_host(self) -> subprocess.Popen[str]:
        # The path of a Unix socket in this folder may have 107 bytes, and Ray adds about 70.
        folder = Path(tempfile.mkdtemp(prefix="ispo-", dir="/tmp" if len(tempfile.gettempdir()) > 16 else None))
        # Ray asks cloud metadata addresses where it runs, unless it finds this file in its HOME.
        (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        environment = {**os.environ, "HOME": str(folder), "PYTHONUSERBASE": site.getuserbase()}
        gpus = gpu_count() if self.device == "cuda" else 0
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("a") as log:
            return subprocess.Popen(
                [sys.executable, "-m", "ispo_patches.stack.engines.local_ray", str(LOCAL_CPUS), str(gpus), str(folder)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=environment,
                start_new_session=True,
            )

    def connect(self) -> None:
        import ray

        address = self.host.stdout.readline().strip() if self.host and self.host.stdout else cluster_address()
        if not address:
            raise RunError(f"Ray did not start; see {self.log}")
        try:
            ray.init(
                address=address,
                **({"_node_ip_address": "127.0.0.1"} if self.host else {"runtime_env": _job_environment()}),
            )
        except (ConnectionError, ray.exceptions.AuthenticationError) as error:
            raise UserError(
                f"no Ray cluster answers at RAY_ADDRESS={address}; start it, or unset the variable. "
                "If it has a token, set RAY_AUTH_MODE=token and RAY_AUTH_TOKEN"
            ) from error

    def __exit__(self, *_: object) -> None:
        try:
            if ray := sys.modules.get("ray"):
                ray.shutdown()
        finally:
            if self.host:
                self.host.communicate()
                _authenticate_with(self._authentication)


@contextmanager
def connected_cluster(device: Device, log_dir: Path) -> Iterator[None]:
    with Cluster(device, log_dir) as cluster:
        cluster.connect()
        yield
