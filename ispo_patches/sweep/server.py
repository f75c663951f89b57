"""The process behind `--keep_workers`. It runs `ispo train` and `ispo eval` on one Ray, with actors that stay.

Each line of standard input is a command and its log, as JSON. A line on standard output reports a success; any other
outcome ends the process, with the command's exit status.
"""

import json
import os
import signal
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ispo_patches.cli import eval as eval_command
from ispo_patches.cli import train as train_command
from ispo_patches.cli.main import exit_status
from ispo_patches.config import load_config
from ispo_patches.evaluation.of_model import evaluate_model
from ispo_patches.evaluation.summary import summarise
from ispo_patches.training.cluster import Cluster
from ispo_patches.training.launch import train

if TYPE_CHECKING:
    from ispo_patches.training.kept import KeptWorkers


def _start(stack: ExitStack, log_dir: Path) -> "KeptWorkers":
    cluster = stack.enter_context(Cluster("cpu", log_dir))
    from ispo_patches.training.kept import KeptWorkers  # slow, so imported while Ray starts

    cluster.connect()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Ray has put in its own, which aborts the process
    return KeptWorkers()


def _run(kept: "KeptWorkers", name: str, argv: list[str]) -> int:
    if name == "train":
        file, flags, _ = train_command.read_command(argv)
        return train(load_config(file, flags), kept.for_training)
    model, _, output, settings = eval_command.read_command(argv)
    print(summarise(evaluate_model(str(model), settings, output, kept.for_evaluation)))
    return 0


def _write_to(log: Path) -> None:
    with log.open("ab") as file:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)


def serve(stack: ExitStack) -> int:
    replies, kept = os.dup(1), None
    for line in sys.stdin:
        (name, *argv), log = json.loads(line)
        _write_to(Path(log))
        kept = kept or _start(stack, Path(log).parent)
        if status := _run(kept, name, argv):
            return status
        sys.stdout.flush()
        os.write(replies, b"done\n")
    return 0


if __name__ == "__main__":
    with ExitStack() as resources:
        sys.exit(exit_status(partial(serve, resources)))
