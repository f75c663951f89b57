"""From a configuration to a finished run."""

import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ispo_patches.runs.checkpoints import LoopState
from ispo_patches.runs.full_disk import full_disk_named
from ispo_patches.runs.resume import check_folder, resume_point
from ispo_patches.runs.stages import close_stage, record_parents
from ispo_patches.runs.stopping import StopRequest
from ispo_patches.runs.writer import RunWriter, render_config
from ispo_patches.settings.schema import TrainConfig
from ispo_patches.stack.engines.cluster import Cluster
from ispo_patches.stack.engines.download import fetch_weights
from ispo_patches.stack.engines.failures import explained_failures
from ispo_patches.support import run_folder
from ispo_patches.support.files import sole_writer
from ispo_patches.support.terminal import chatter_to, duration, say, status
from ispo_patches.tasks.verifier import Verifier
from ispo_patches.training.setup.plan import Plan, make_plan, open_rewards
from ispo_patches.training.setup.preflight import check_labels, check_machine, check_resources

if TYPE_CHECKING:
    from ispo_patches.training.workers import Workers

WorkerSource = Callable[[Plan, Path], AbstractContextManager["Workers"]]


def dry_run(config: TrainConfig) -> str:
    """Checks all that needs no Ray, writes nothing, and returns the resolved configuration."""
    continuing = check_folder(config)
    plan = make_plan(config)
    announce(plan)
    with open_rewards(config) as verifier:
        check_labels(plan, verifier)
    check_resources(plan, refuse=False)  # the run may be meant for another machine
    if continuing:
        resume_point(config, plan.fingerprints(), plan.steps)
    return render_config(config)


@contextmanager
def fresh_workers(plan: Plan, log: Path) -> Iterator["Workers"]:
    say(f"Starting Ray, vLLM and DeepSpeed; their output goes to {log}")
    began, waiting = time.monotonic(), ["Ray"]
    with Cluster(plan.config.device, log.parent) as cluster, explained_failures(log), ExitStack() as stack:
        with status(lambda: f"Waiting for {waiting[-1]}, {duration(time.monotonic() - began)} so far"):
            from ispo_patches.training import trainer, workers  # noqa: F401  (slow, so imported while Ray starts)

            cluster.connect()
            started = stack.enter_context(workers.started_workers(plan, waiting.append))
        yield started


@contextmanager
def checked(config: TrainConfig, repeats: bool = False) -> Iterator[tuple[Plan, Verifier]]:
    """All that comes before Ray. A finished run needs no resources, unless the caller `repeats` its work."""
    check_folder(config)
    plan = make_plan(config)
    check_machine(plan)
    announce(plan)
    with open_rewards(config) as verifier:
        check_labels(plan, verifier)  # first, since another machine wouldn't mend this
        check_resources(plan, refuse=repeats or run_folder.finished_step(Path(config.output)) != plan.steps)
        for model in filter(None, (config.actor.model_name_or_path, config.ref.teacher)):
            fetch_weights(model)
        yield plan, verifier


def train(config: TrainConfig, workers: WorkerSource = fresh_workers) -> int:
    """Returns the exit status: 0, or 128 plus the signal that stopped the run."""
    run = Path(config.output)
    with checked(config) as (plan, verifier), sole_writer(run), full_disk_named(run):
        state = _starting_state(plan)
        if run_folder.finished_step(run) == plan.steps:
            say(f"The run in {run} has already finished.")
            return 0
        writer = RunWriter(run)
        history = writer.start(config, state.step)
        plan.record_problems()
        if not state.step:
            record_parents(run, config.actor.model_name_or_path)
        log = run / run_folder.LOGS / "train.log"
        with chatter_to(log), workers(plan, log) as started, StopRequest() as stop:
            from ispo_patches.training.trainer import Trainer

            trainer = Trainer(plan, started, verifier, state, writer, history)
            with closing(trainer.metric_logger):
                trainer.fit(stop)
    if stop.signal and not run_folder.is_finished(run):
        advice = f"To continue, repeat the command with --output {shlex.quote(config.output)} --ckpt.load_enable"
        say(
            f"Stopped after step {state.step}. "
            + (f"Its model is in {config.ckpt.path}" if config.ckpt.disable_ds else advice)
        )
        return 128 + stop.signal
    if name := trainer.callbacks.stopped_by:
        say(f"The callback {name} ended the run after step {state.step}.")
    if best := trainer.best.summary():
        say(best)
    say(f"Done. The model is in {config.ckpt.output_dir}")
    return 0


def announce(plan: Plan) -> None:
    config = plan.config
    for note in plan.notes:
        say(note)
    say(
        f"{config.method} on {config.actor.model_name_or_path} ({config.device}, {config.ds.param_dtype}, template "
        f"{plan.prompter.name}): {plan.steps} steps of {config.rollout.batch_size} prompts x "
        f"{config.rollout.n_samples_per_prompt} rollouts of up to {plan.limits.max_new_tokens} tokens"
    )


def _starting_state(plan: Plan) -> LoopState:
    fingerprints, state = plan.fingerprints(), LoopState()
    if check_folder(plan.config):  # again, now that the folder is locked
        state, changes, new_stage = resume_point(plan.config, fingerprints, plan.steps)
        if new_stage:
            close_stage(Path(plan.config.output), state.step)
        for change in changes:
            say(f"changed: {change}")
        if not run_folder.is_finished(Path(plan.config.output)) or state.step < plan.steps:
            say(f"Continuing after step {state.step}." if state.step else "There is no checkpoint yet; starting again.")
    state.fingerprints, state.revisions = fingerprints, plan.revisions
    return state
