"""The Ray that a run starts for itself, on a machine that is busy or broken."""

import os
import shutil
from pathlib import Path

import pytest

from tests.processes import Command

pytestmark = pytest.mark.stack

SCRIPT = """
import os, pathlib, time, ray
from ispo_patches.stack.engines.cluster import connected_cluster
with connected_cluster("cpu", pathlib.Path("logs")):
    task = ray.remote(runtime_env={"env_vars": {"WORD": "arrived"}})(lambda: os.environ["WORD"])
    pathlib.Path("word").write_text(ray.get(task.remote()))
    time.sleep(float(os.environ["STAY"]))
"""


def start(folder, in_agents="pass", stay=0):
    """Runs the script. Each of Ray's agents runs `in_agents` before its imports."""
    (folder / "sitecustomize.py").write_text(
        f"import os, sys, time\nif sys.argv[0].endswith(('dashboard/agent.py', 'agent/main.py')):\n    {in_agents}\n"
    )
    path = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
    return Command(folder, program=["-c", SCRIPT], PYTHONPATH=path, STAY=str(stay))


def test_it_waits_for_an_agent_longer_than_rays_15_seconds(tmp_path):
    with start(tmp_path, "open('delayed', 'w'); time.sleep(16)") as command:
        assert command.finish() == 0
    assert (tmp_path / "word").read_text() == "arrived" and (tmp_path / "delayed").exists()


def test_an_agent_that_dies_ends_the_wait(tmp_path):
    with start(tmp_path, "print('a broken import', file=sys.stderr); os._exit(3)") as command:
        assert command.finish() == 1
    assert "Ray did not start; see logs/ray.log" in command.err.read_text()
    log = (tmp_path / "logs/ray.log").read_text()
    assert "a broken import" in log and "ended with status 3" in log


def test_nothing_outlives_a_host_that_is_killed(tmp_path):
    with start(tmp_path, stay=600) as command:
        command.until((tmp_path / "word").exists)
        host = command.actor("engines.local_ray")
        folder, rays = host.cmdline()[-1], host.children(recursive=True)
        host.kill()
        command.until(lambda: not set(rays) & set(command.family()))
    shutil.rmtree(folder)
    assert len(rays) > 3


def test_it_keeps_to_loopback_if_ray_was_imported_first(tmp_path):
    """Ray would look for the machine's address. Without a network it says so; with one it hangs on that address."""
    with start(tmp_path) as command:
        assert command.finish() == 0
    assert "external connectivity" not in command.err.read_text()
