"""Starts a private Ray without its dashboard's processes, and without a time limit that a busy machine exceeds."""

import importlib
import os
import shlex
import time
from pathlib import Path
from typing import Any

from ray._private import services
from ray._private.node import Node

from ispo_patches.stack.upstream.patching import replace

NOT_IN_USE = -1  # as a port
# The raylet wants a process for each agent, and ends if one does. This one ignores its flags, and ends with the raylet.
IDLE = "sh -c 'exec tail --pid=$PPID -f /dev/null'"


def adapt_ray_start() -> None:
    def start_process(command: list[str], kind: str, **options: Any) -> Any:
        return plain(_with_agents_settled(command) if kind == "raylet" else command, kind, **options)

    plain = replace("ray._private.services", "start_ray_process", start_process)
    # Even with the dashboard off, Ray starts a server for usage statistics, which takes seconds.
    assert hasattr(Node, "start_api_server")
    Node.start_api_server = lambda *_, **__: None


def _with_agents_settled(raylet: list[str]) -> list[str]:
    """The raylet would start two agents, and abort unless each writes its ports within 15 seconds. No option sets that.

    So the ports are written first. The dashboard's agent is left out, and the one for runtime environments starts here.
    """
    ports = importlib.import_module("ray._raylet")  # whose stub lacks these names
    flags = dict(flag.partition("=")[::2] for flag in raylet)
    folder, node = flags["--session_dir"], flags["--node_id"]
    for name in ("METRICS_AGENT_PORT_NAME", "METRICS_EXPORT_PORT_NAME", "DASHBOARD_AGENT_LISTEN_PORT_NAME"):
        ports.persist_port(folder, node, getattr(ports, name), NOT_IN_USE)
    agent = services.start_ray_process(
        shlex.split(flags["--runtime_env_agent_command"]),
        "runtime_env_agent",
        fate_share=True,
        env_updates={"RAY_RAYLET_PID": str(os.getpid())},  # it ends unless this is its parent
    ).process
    while not Path(folder, ports.get_port_filename(node, ports.RUNTIME_ENV_AGENT_PORT_NAME)).exists():
        if agent.poll() is not None:
            raise RuntimeError(f"Ray's agent for runtime environments ended with status {agent.returncode}")
        time.sleep(0.05)
    return [*raylet, f"--dashboard_agent_command={IDLE}", f"--runtime_env_agent_command={IDLE}"]
