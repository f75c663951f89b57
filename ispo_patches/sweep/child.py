"""Runs an `ispo` command as a child process, so that whatever becomes of it, the sweep goes on."""

import ctypes
import json
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from select import select
from typing import Any

_STOPS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_PR_SET_PDEATHSIG = 1
_ERROR = "ispo: error: "

ISPO = (sys.executable, "-m", "ispo_patches")
Runner = Callable[[Sequence[str], Path, Callable[[], None]], str | None]


def run_child(command: Sequence[str], log: Path, tick: Callable[[], None] = lambda: None) -> str | None:
    """Returns why the command failed, or None. A request to stop is passed on, waited out, and then raised."""
    with log.open("ab") as stream:
        start = stream.tell()
        child = _start(command, stdin=subprocess.DEVNULL, stdout=stream, stderr=subprocess.STDOUT)
    with _stops_passed_to(child):
        while child.poll() is None:
            try:
                child.wait(timeout=1)
            except subprocess.TimeoutExpired:
                tick()
    return _cause(child.returncode, log, start) if child.returncode else None


class KeptChild:
    """Like `run_child`, but one process, `sweep.server`, runs command after command. A failure gets a new one."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def __call__(self, command: Sequence[str], log: Path, tick: Callable[[], None]) -> str | None:
        with log.open("ab") as stream:
            start = stream.tell()
            server = [sys.executable, "-m", "ispo_patches.sweep.server"]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
            child = self._child = self._child or _start(server, stderr=stream, **pipes)
        assert child.stdin and child.stdout
        with _stops_passed_to(child):
            with suppress(BrokenPipeError):
                child.stdin.write(json.dumps([command[len(ISPO) :], str(log)]).encode() + b"\n")
            while not select([child.stdout], [], [], 1)[0]:
                tick()
            if child.stdout.readline():
                return None
            self.close()
        return _cause(child.returncode, log, start)

    def close(self) -> None:
        if self._child:
            self._child.communicate()
            self._child = None


def _start(command: Sequence[str], **streams: Any) -> subprocess.Popen[bytes]:
    # In a session of its own the child hears Ctrl-C once, from us; a second would cut its last checkpoint short.
    preparation = _stop_with_parent if sys.platform == "linux" else None
    return subprocess.Popen(command, start_new_session=True, preexec_fn=preparation, **streams)


@contextmanager
def _stops_passed_to(child: subprocess.Popen[bytes]) -> Iterator[None]:
    stopped = False

    def pass_on(number: int, _: object) -> None:
        nonlocal stopped
        stopped = True
        child.send_signal(signal.SIGINT if number == signal.SIGINT else signal.SIGTERM)

    # A signal that is being ignored, as under nohup, stays so.
    handlers = {each: signal.signal(each, pass_on) for each in _STOPS if signal.getsignal(each) != signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if stopped:
        raise KeyboardInterrupt


def _stop_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))


def _cause(status: int, log: Path, start: int) -> str:
    if status < 0:
        return f"killed by signal {-status}" + (", perhaps for lack of memory" if -status == signal.SIGKILL else "")
    with log.open("rb") as stream:
        stream.seek(max(start, log.stat().st_size - 65536))
        lines = [line.strip() for line in stream.read().decode(errors="replace").splitlines() if line.strip()]
    errors = [line.removeprefix(_ERROR) for line in lines if line.startswith(_ERROR)]
    return (errors or lines or [f"exit status {status}"])[-1][:400]
