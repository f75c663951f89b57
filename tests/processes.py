"""Starts `ispo` as a user does, and watches it and everything that it starts."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import psutil

PATIENCE = 600  # seconds; only so that a hang fails the test


@contextmanager
def process_restored():
    """For a Ray that is started in the tests' own process, in which other tests follow."""
    handler = signal.getsignal(signal.SIGTERM)
    with mock.patch.dict(os.environ):
        yield
    signal.signal(signal.SIGTERM, handler)


class Command:
    def __init__(self, folder, *words, python=sys.executable, program=("-m", "ispo_patches"), **environment):
        self.mark = uuid.uuid4().hex
        self.out, self.err = folder / f"{self.mark}.out", folder / f"{self.mark}.err"
        with self.out.open("w") as out, self.err.open("w") as err:
            self.process = subprocess.Popen(
                [python, *program, *map(str, words)],
                stdout=out,
                stderr=err,
                cwd=folder,
                # Ray's workers overwrite their environment with their title, unless told not to.
                env={**os.environ, "ISPO_TEST_MARK": self.mark, "SPT_NOENV": "1", **environment},
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, _, failure, __):
        if failure:
            failure.add_note(self.last_words())
        for process in self.family():
            process.kill()
        self.process.wait()

    def last_words(self):
        """The end of its errors and of each log that they name. CI keeps no files, so a failure must show them."""
        logs = {self.err.parent / name for name in re.findall(r"\S+\.log\b", self.err.read_text())}
        files = [self.err, *sorted(filter(Path.is_file, logs))]
        ends = [f"{file}:\n{file.read_text(errors='replace')[-1500:]}" for file in files]
        return "\n".join([f"The command's status is {self.process.poll()}.", *ends])

    def family(self):
        """By the mark in their environment, which orphans keep too."""
        everyone = psutil.process_iter(["environ"])
        return [each for each in everyone if (each.info["environ"] or {}).get("ISPO_TEST_MARK") == self.mark]

    def actor(self, name):
        return next(each for each in self.family() if name in " ".join(each.cmdline()))

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self.process.poll() is None, self.err.read_text()
            assert time.monotonic() < deadline
            time.sleep(0.05)

    def until_step(self, step):
        self.until(lambda: len([line for line in self.out.read_text().splitlines() if "accuracy" in line]) >= step)

    def finish(self):
        """The exit status. By then nothing that the command started may be left."""
        status = self.process.wait(PATIENCE)
        if status < 0:  # it was killed, and the others have yet to notice
            psutil.wait_procs(self.family(), timeout=60)
        assert [each.cmdline() for each in self.family()] == []
        return status

    @property
    def last_error(self):
        assert "Traceback" not in self.err.read_text()
        return self.err.read_text().splitlines()[-1]


def untimed_metrics(run):
    lines = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    return [{name: value for name, value in line.items() if "seconds" not in name} for line in lines]
