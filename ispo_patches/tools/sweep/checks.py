"""Checks every job before the first one starts."""

import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ispo_patches.config.flags import FLAGS
from ispo_patches.config.load import load_config, read_settings
from ispo_patches.config.sources import data_sources
from ispo_patches.data.problems import load_problems
from ispo_patches.errors import UserError
from ispo_patches.evaluation import grading, protocol
from ispo_patches.evaluation.benchmarks import Benchmark
from ispo_patches.evaluation.folder import EvalFolder, changes
from ispo_patches.evaluation.generation import plan_questions
from ispo_patches.evaluation.paper import BENCHMARK_SIZES
from ispo_patches.evaluation.scoring import score_names
from ispo_patches.evaluation.seen import write_problems
from ispo_patches.evaluation.settings import READING
from ispo_patches.settings.by_source import for_source
from ispo_patches.settings.schema import TrainConfig
from ispo_patches.support.dotted import flatten
from ispo_patches.support.run_folder import CONFIG, is_finished, read_config
from ispo_patches.tasks.model_info import load_model_info
from ispo_patches.tools.sweep.jobs import MODEL, Job, public
from ispo_patches.training.setup.plan import make_plan, open_rewards
from ispo_patches.training.setup.preflight import check_labels

_NOT_SERVED = ("hub did not serve", "from the hub")  # how the readers say that they could not fetch something
_NO_BEARING = ("output", "ckpt.", "logger.", "eval.", "device")
_PLANNED = {
    "actor",
    "agent",
    "method",
    "data",
    "rollout",
    "reward",
    "eval",
    "sampling",
    "train",
    "trust_remote_code",
    "vllm",
}


def job_config(job: Job) -> TrainConfig:
    """Until its parent has finished, a job is checked with the model that the parent starts from."""
    seed = {} if job.seed is None else {"train.seed": job.seed}
    model = {MODEL: str(job.parent)} if job.parent and is_finished(job.parent) else {}
    return load_config(None, {**job.flags, **seed, **model, "output": str(job.run)})


def hold_out(job: Job, config: TrainConfig, file: Path) -> str:
    """The value of --eval.held_out that keeps the job's benchmarks out of its training data."""
    write_problems(file, (problem for benchmark in job.benchmarks for problem in benchmark.problems))
    return ",".join(filter(None, (config.eval.held_out, str(file))))


def _inherited(job: Job, config: TrainConfig) -> protocol.Inherited:
    source = job.evaluate.settings_from
    run = protocol.inherited_settings(source) if source else protocol.Inherited(flatten(config.model_dump()))
    return protocol.as_source(run, job.evaluate.source)


class Checker:
    """Sets the `failure` of jobs that cannot run. Offline, what only the hub has is listed in `unchecked` instead."""

    def __init__(self, offline: bool) -> None:
        self.unchecked: dict[str, None] = {}
        self._offline = offline
        self._outcomes: dict[str, UserError | None] = {}
        self._steps: dict[str, int] = {}
        self._benchmarks: dict[str, list[Benchmark]] = {}

    def check(self, job: Job, scores: Sequence[str]) -> None:
        try:
            config = job_config(job)
            job.evaluate.trust_remote_code |= config.trust_remote_code
            _check_scores(job, scores)
            if job.needs:
                self._missing_inputs(job)
                return
            self._read_benchmarks(job, config)
            if job.seed is not None and is_finished(job.run):
                _check_unchanged(job, config)
            else:
                self._check_training(job, config)
            self._check_asking(job, config)
        except UserError as error:
            job.failure = str(error)

    def _missing_inputs(self, job: Job) -> None:
        wanted = "; ".join(f"--input {name}=PATH ({meaning})" for name, meaning in job.needs.items())
        if not self._offline:
            raise UserError(f"it needs {wanted}")
        self.unchecked[f"the files of {job.configuration}, which needs {wanted}"] = None

    def _check_training(self, job: Job, config: TrainConfig) -> None:
        model = config.actor.model_name_or_path
        read_model = partial(load_model_info, model, config.trust_remote_code)
        present = [self._once(f"the model {model}", read_model, config.trust_remote_code)]
        if job.seed is None:
            return
        # The plan would stop at the first thing that is missing, so what it might not reach is read here.
        for source in data_sources(config):
            if self._offline and not (present[0] and os.path.exists(source.data)):
                data = for_source(config, source.name).data
                read = partial(load_problems, source.data, data, split=data.prompt_split)
                present.append(self._once(f"the data {source.data}", read, data.model_dump()))
        if not all(present):
            return
        planned = config.model_dump(include=_PLANNED, exclude={"train": {"seed"}})
        key = json.dumps([planned, job.evaluate.model_dump(include=READING)], default=str)

        def plan() -> None:
            with TemporaryDirectory(prefix="ispo-") as folder:
                trial = config.model_copy(deep=True)
                trial.eval.held_out = hold_out(job, config, Path(folder, "benchmarks.problems"))
                made = make_plan(trial)
            with open_rewards(trial) as verifier:
                check_labels(made, verifier)
            self._steps[key] = made.steps

        if self._once(f"the data of --eval.dataset {config.eval.dataset}", plan, key):
            job.steps = self._steps[key]

    def _read_benchmarks(self, job: Job, config: TrainConfig) -> None:
        inherited = _inherited(job, config)
        settings = protocol.with_prompt_parts(job.evaluate, inherited.flags)
        rewards = grading.verifier_settings(settings, inherited, agent=protocol.agent_of(settings, inherited))
        original = EvalFolder(job.results).original()

        def read(source: str, key: str) -> None:
            one = settings.model_copy(update={"benchmarks": [source]})
            self._benchmarks[key] = protocol.benchmarks_of(one, rewards, original)
            grading.check_benchmarks(self._benchmarks[key], one, rewards)

        for source in settings.benchmarks or BENCHMARK_SIZES:
            key = json.dumps([source, settings.model_dump(include=READING), rewards.model_dump(), original])
            if self._once(f"the benchmark {source}", partial(read, source, key), key):
                job.benchmarks += self._benchmarks[key]

    def _check_asking(self, job: Job, config: TrainConfig) -> None:
        model, settings = config.actor.model_name_or_path, job.evaluate
        task = for_source(config, settings.source or "").reward.task
        share = 1 if EvalFolder(job.results).original() else settings.max_overlong

        def ask() -> None:
            run = _inherited(job, protocol.on_model(config, model, config.trust_remote_code))
            asking = protocol.prompt_setup(model, settings, run.flags, protocol.agent_of(settings, run), task)
            sampling: dict[str, Any] = {"samples": 0, "temperature": 0, "seed": 0}
            plan_questions(job.benchmarks, asking.prompter, asking.limits, **sampling, max_overlong=share, flags="")

        flags = _inherited(job, config).flags
        shape = {flag: value for flag, value in flags.items() if flag.startswith(("data.", "rollout.", "agent."))}
        self._once(f"the model {model}", ask, settings.model_dump(), shape, share)

    def _once(self, subject: str, check: Callable[[], object], *details: object) -> bool:
        """Whether the check could be made. Jobs share most of what they read, and the data may be large."""
        if subject in self.unchecked:
            return False
        identity = json.dumps([subject, details], default=str)
        if identity not in self._outcomes:
            try:
                check()
                self._outcomes[identity] = None
            except UserError as error:
                self._outcomes[identity] = error
        outcome = self._outcomes[identity]
        if outcome and self._offline and any(phrase in str(outcome) for phrase in _NOT_SERVED):
            self.unchecked[subject] = None
            return False
        if outcome:
            raise outcome
        return True


def _check_scores(job: Job, scores: Sequence[str]) -> None:
    for score in scores:
        if score not in (known := score_names(job.evaluate.samples)):
            raise UserError(f"its evaluation gives no {score} for the table, only {', '.join(known)}; raise `samples`")


def _check_unchanged(job: Job, config: TrainConfig) -> None:
    """A finished run stands for its entry only while the entry still says what the run did."""
    stored = flatten(read_config(job.run))
    chosen = read_settings(job.run / CONFIG)
    flags = [flag for flag in FLAGS if (config.given(flag) or flag in chosen) and not flag.startswith(_NO_BEARING)]
    before, now = (public({flag: value(flag) for flag in flags}) for value in (stored.get, config.value))
    if changed := changes(before, now):
        raise UserError(f"{job.run} was trained with other settings ({changed}); rename the run, or move that folder")
