"""Hosts a private Ray for one run, as `python -m ispo_patches.stack.engines.local_ray CPUS GPUS FOLDER`.

It writes Ray's address to its standard output and lives until its standard input closes. So Ray ends with the run,
even after `kill -9`, and a signal to the run's process group leaves it alive for the last checkpoint.
"""

import contextlib
import ctypes
import os
import shutil
import signal
import sys
from pathlib import Path

import psutil

PR_SET_CHILD_SUBREAPER = 36
SYSTEM_CONFIG = {
    "enable_metrics_collection": False,
    "enable_worker_prestart": False,
    "worker_niceness": 0,
    "free_objects_period_milliseconds": 0,  # so that each piece of a weight sync takes the room of the one before
}


def _end_descendants() -> None:
    while children := psutil.Process().children(recursive=True):
        for child in children:
            with contextlib.suppress(psutil.Error):
                child.kill()
        psutil.wait_procs(children, timeout=1)


def main(cpus: int, gpus: int, folder: Path) -> None:
    answer = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    if sys.platform == "linux":  # orphaned workers become our children, so that none is missed
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1)
    try:
        import ray

        from ispo_patches.stack.upstream.ray_start import adapt_ray_start

        adapt_ray_start()
        context = ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=gpus,
            include_dashboard=False,
            log_to_driver=False,
            _node_ip_address="127.0.0.1",
            _temp_dir=str(folder / "ray"),
            _system_config=SYSTEM_CONFIG,
        )
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        print(context.address_info["gcs_address"], file=answer, flush=True)
        sys.stdin.read()
    finally:
        _end_descendants()
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
