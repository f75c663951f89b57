"""Every change to OpenRLHF and its stack, with the CPU support; one concern a file."""

import json
from importlib import resources

from ispo_patches.support import startup  # noqa: F401


def release() -> str:
    """The version of the vendored OpenRLHF."""
    return json.loads(resources.files("openrlhf").joinpath("lock.json").read_text())["version"]
