"""The problems that a run trained on, and those that chose its best/. The run's folder keeps them as digests."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ispo_patches.config.sources import split_sources
from ispo_patches.data.overlap import find_overlap, problem_digest
from ispo_patches.data.problems import load_problems
from ispo_patches.data.settings import DataSettings
from ispo_patches.errors import UserError
from ispo_patches.evaluation.benchmarks import load_benchmarks
from ispo_patches.evaluation.flaws import is_best
from ispo_patches.settings.sources import source_flags
from ispo_patches.support.dotted import flatten
from ispo_patches.support.files import write_atomically
from ispo_patches.support.run_folder import PROBLEMS, find_run, read_config
from ispo_patches.support.validation import validated
from ispo_patches.tasks.types import Problem

FORMAT_VERSION = 1
Digests = set[str] | None  # None where they aren't known


@dataclass(frozen=True)
class Seen:
    trained: Digests = None
    evaluated: Digests = None
    # Those of `trained` whose files are still here. Only their text shows a copy that stands inside an instruction.
    texts: list[Problem] = field(default_factory=list)

    def trained_on(self, problems: Sequence[Problem]) -> list[int] | None:
        if (same := _positions(problems, self.trained)) is None:
            return None
        return sorted({*same, *(match.evaluation for match in find_overlap(self.texts, problems) if match.same)})

    def chosen_on(self, problems: Sequence[Problem]) -> list[int] | None:
        return _positions(problems, self.evaluated)


def record_seen(run: Path, trained: Iterable[Problem], evaluated: Iterable[Problem]) -> None:
    """Adds to what is there, since a run may continue with other data."""
    earlier = _recorded(run) or Seen()
    _write(
        run / PROBLEMS,
        trained=sorted(_digests(trained).union(earlier.trained or ())),
        evaluated=sorted(_digests(evaluated).union(earlier.evaluated or ())),
    )


def seen_by(model: Path, later: tuple[Path, ...] = ()) -> Seen:
    """Of a run's model, together with the runs that made its base. `later` are those that built on it."""
    if not (run := find_run(model)) or run in later:
        return Seen()
    flags, chosen = flatten(read_config(run)), is_best(model.resolve().relative_to(run).as_posix())
    texts = _training_problems(flags)
    if own := _recorded(run):
        texts = [problem for problem in texts if problem_digest(problem) in (own.trained or ())]
    else:  # a run from before the digests
        own = Seen(_digests(texts) or None, _digests(_evaluation_problems(flags) if chosen else ()) or None)
    base = seen_by(Path(base), (*later, run)) if (base := flags.get("actor.model_name_or_path")) else Seen()
    evaluated = _joined(own.evaluated if chosen else set(), base.evaluated)
    return Seen(_joined(own.trained, base.trained), evaluated, texts + base.texts)


def write_problems(file: Path, problems: Iterable[Problem]) -> None:
    """For `--eval.held_out`, where a run's own options would read the benchmarks otherwise."""
    _write(file, problems=[{"text": each.text, "label": each.label, "messages": each.messages} for each in problems])


def read_problems(file: str | Path) -> list[Problem]:
    try:
        return [Problem(index, **row) for index, row in enumerate(_read(Path(file))["problems"])]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError(f"{file} is missing or damaged; the `ispo sweep` that wrote it writes it again") from error


def _digests(problems: Iterable[Problem]) -> set[str]:
    return set(map(problem_digest, problems))


def _positions(problems: Sequence[Problem], among: Digests) -> list[int] | None:
    return None if among is None else [at for at, problem in enumerate(problems) if problem_digest(problem) in among]


def _joined(own: Digests, earlier: Digests) -> Digests:
    return earlier or None if own is None else own.union(earlier or ())


def _write(file: Path, **content: object) -> None:
    write_atomically(file, [json.dumps({"format_version": FORMAT_VERSION, **content}, default=str), "\n"])


def _read(file: Path) -> dict[str, Any]:
    content = json.loads(file.read_bytes())
    if (version := content["format_version"]) != FORMAT_VERSION:
        raise UserError(f"{file} has format {version!r}, but this ispo reads format {FORMAT_VERSION}; upgrade ispo")
    return content


def _recorded(run: Path) -> Seen | None:
    if not (file := run / PROBLEMS).is_file():
        return None
    try:
        content = _read(file)
        return Seen(set(content["trained"]), set(content["evaluated"]))
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{file} is damaged; remove it, and the run's data files are read in its place") from error


def _training_problems(flags: Mapping[str, Any]) -> list[Problem]:
    """Of the sources on this machine that can still be read. One on the hub may be a huge download."""
    places = split_sources(flags.get("data.prompt_dataset") or "")
    problems: list[Problem] = []
    for source in flags.get("data.sources") or [{"data": place} for place in places]:
        own = {**flags, **source_flags(source)}
        if os.path.exists(source["data"]):
            with suppress(UserError):
                found = load_problems(
                    source["data"], _reading(own), split=own.get("data.prompt_split"), require_label=False
                )
                problems += found.problems[: own.get("data.max_samples")]
    return problems


def _evaluation_problems(flags: Mapping[str, Any]) -> list[Problem]:
    sources, place = split_sources(flags.get("eval.dataset") or ""), flags.get("eval.data_dir")
    try:
        benchmarks = load_benchmarks(
            sources, data_dir=place, data_settings=_reading(flags), split=flags.get("eval.split")
        )
    except UserError:
        return []
    return [problem for benchmark in benchmarks for problem in benchmark.problems]


def _reading(flags: Mapping[str, Any]) -> DataSettings:
    values = {name: value for name in DataSettings.model_fields if (value := flags.get(f"data.{name}")) is not None}
    return validated(DataSettings, values)
