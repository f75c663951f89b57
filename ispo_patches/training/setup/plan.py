"""Everything about a run that can be known and checked before Ray starts."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

from ispo_patches.agents.episode import Player
from ispo_patches.agents.loading import episode_rewards, load_agent
from ispo_patches.callbacks import Callbacks
from ispo_patches.config.inheriting import inherit
from ispo_patches.config.overlap import settle_overlap
from ispo_patches.config.sources import data_sources, split_sources
from ispo_patches.config.vllm_options import check_against_vllm
from ispo_patches.errors import UserError
from ispo_patches.evaluation import fingerprints
from ispo_patches.evaluation.during_training import BenchmarkSetup, TrainingEvaluation
from ispo_patches.evaluation.held_out import hold_out
from ispo_patches.evaluation.seen import record_seen
from ispo_patches.methods import Method
from ispo_patches.methods.registry import resolve_method, split_method
from ispo_patches.methods.samplers import check_hints
from ispo_patches.runs.best import scoring_of
from ispo_patches.runs.resume import PROMPTS
from ispo_patches.runs.settings import stored_settings
from ispo_patches.settings.by_source import for_source
from ispo_patches.settings.schema import TrainConfig
from ispo_patches.stack.upstream.architectures import check_architecture
from ispo_patches.support.dotted import flatten
from ispo_patches.tasks.model_info import load_model_info
from ispo_patches.tasks.prompts import LengthLimits, Prompt, length_limits
from ispo_patches.tasks.templates import Prompter, make_prompter
from ispo_patches.tasks.trained_with import trained_with
from ispo_patches.tasks.types import Problem
from ispo_patches.tasks.verifier import Verifier, open_verifier
from ispo_patches.tasks.verifier.by_source import BySource
from ispo_patches.tasks.verifier.reward_specs import OUTCOME
from ispo_patches.training.setup.footprint import Workload
from ispo_patches.training.setup.mixing import DataOrder, describe_mix, mix
from ispo_patches.training.setup.model_shape import read_shape
from ispo_patches.training.setup.sizing import fit_to_machine
from ispo_patches.training.setup.solutions import check_prefixes
from ispo_patches.training.setup.sources import read_sources, source_prompts
from ispo_patches.training.setup.teacher import check_teacher


@dataclass
class Plan:
    config: TrainConfig
    method: Method
    prompter: Prompter
    limits: LengthLimits
    prompts: list[Prompt]  # one pass over the data
    steps: int
    evaluation: TrainingEvaluation | None
    notes: list[str]  # for the terminal
    revisions: dict[str, str] = field(default_factory=dict)  # of the data sets from the hub
    player: Player | None = None  # if a rollout has several turns
    prompters: dict[str, Prompter] = field(default_factory=dict)  # of the sources that have settings of their own

    @property
    def with_reference(self) -> bool:
        return bool(self.method.frozen_models)

    @cached_property
    def workload(self) -> Workload | None:
        """None for a model whose shape can't be read."""
        config = self.config
        if not (shape := read_shape(config.actor.model_name_or_path, config.trust_remote_code)):
            return None
        prompt = round(fmean(len(each.ids) for each in self.prompts))
        problems = len(_evaluated(self.evaluation))
        samples, response = problems * (1 + config.eval.n_samples_per_prompt), self.limits.response_tokens(prompt)
        teacher = read_shape(config.ref.teacher, config.trust_remote_code) if config.ref.teacher else None
        with_base, holds_graph = "base" in self.method.frozen_models, self.method.holds_graph
        return Workload(
            shape, prompt, response, self.steps, with_base, holds_graph, samples, teacher.parameters if teacher else 0
        )

    @cached_property
    def order(self) -> DataOrder:
        return DataOrder(self.prompts, self.config)

    def prompter_of(self, problem: Problem) -> Prompter:
        return self.prompters.get(problem.source, self.prompter)

    @cached_property
    def data_fingerprint(self) -> str:
        return fingerprints.of_value([(p.ids, p.problem.label, *p.solution) for p in self.prompts])

    @cached_property
    def callbacks(self) -> Callbacks:
        return Callbacks(self.config.callbacks, Path(self.config.output), self.steps)

    def fingerprints(self) -> dict[str, str]:
        """What must stay the same when a run continues, though no setting names it."""
        config = self.config
        own = {"method": split_method(config.method)[0], "loss": config.actor.policy_loss_type.partition(":")[0]}
        reads_columns = any(each.reads_columns for each in (config, *_own(config).values()))
        columns = [repr(each.problem.columns) for each in self.prompts] if reads_columns else None
        return {
            **{f"the {kind}'s file": fingerprints.of_path(Path(n)) for kind, n in own.items() if n.endswith(".py")},
            **self._reward_files(),
            "the base model's weights": fingerprints.of_weights(config.actor.model_name_or_path),
            "the teacher's weights": fingerprints.of_weights(config.ref.teacher) if config.ref.teacher else "",
            PROMPTS: self.data_fingerprint,
            "the columns that rewards read": fingerprints.of_value(columns) if columns else "",
        }

    def record_problems(self) -> None:
        """So that a later evaluation can tell what was trained on, and what chose the best model."""
        deciding = self.evaluation.deciding(self.config.ckpt.best_metric_key) if self.evaluation else []
        record_seen(Path(self.config.output), (each.problem for each in self.prompts), deciding)

    def scoring(self) -> dict[str, Any]:
        """Evaluations can be compared as long as this stays the same."""
        benchmarks = sorted(each.fingerprint for each in self.evaluation.benchmarks) if self.evaluation else []
        return scoring_of(flatten(stored_settings(self.config))) | self._reward_files() | {"benchmarks": benchmarks}

    def _reward_files(self) -> dict[str, str]:
        files = self.config.reward.files()
        for source, own in _own(self.config).items():
            files |= {f"{name} of {source}": file for name, file in own.reward.files().items()}
        agent_files = self.player.agent.files if self.player else []
        return {f"the agent's file {at}": fingerprints.of_path(file) for at, file in enumerate(agent_files, 1)} | {
            "the verifier's file" if name == OUTCOME else f"the file of the reward {name}": fingerprints.of_path(file)
            for name, file in files.items()
        }


def make_plan(config: TrainConfig) -> Plan:
    """Also derives the settings that depend on the model and the data."""
    method = resolve_method(config.method)[0](config)
    settle_overlap(config, method)
    agent = load_agent(config.train.agent_func_path, config.agent)
    config.reward = config.reward.model_copy(update=episode_rewards(agent, config.reward))
    with open_rewards(config) as verifier:
        verifier.check()
    check_against_vllm(config.vllm.options)
    sources, notes, revisions = read_sources(config, method)
    notes += config.notices
    info = load_model_info(config.actor.model_name_or_path, config.trust_remote_code)
    check_architecture(
        info.name, config.device, config.ds.param_dtype, "--ds.param_dtype", config.trust_remote_code, training=True
    )
    notes += inherit(config, trained_with(info.tokenizer))
    template = agent.template(info, config.data) if agent else config.data
    prompter = make_prompter(info, template, config.rollout.stop, config.reward.task)
    limits = length_limits(
        info.context_length, config.data.max_len, config.rollout.max_new_tokens, config.data.max_prompt_len
    )
    check_teacher(config, info, limits.max_len)
    own = _own(config)
    prompters = {
        name: make_prompter(info, each.data, each.rollout.stop, each.reward.task) if not agent else prompter
        for name, each in own.items()
    }
    config.derive("data.template", prompter.name)
    config.data.max_len, config.data.max_prompt_len = limits.max_len, limits.max_prompt_len
    config.rollout.max_new_tokens = config.rollout.max_new_tokens or limits.max_new_tokens

    player = Player(agent, agent.environments(prompter, template), prompter, limits) if agent else None
    setups = {name: BenchmarkSetup(prompters[name], each.data, each.reward) for name, each in own.items()}
    evaluation = _evaluation(config, prompter, limits, player, setups)
    kept = hold_out(sources, _evaluated(evaluation), config)
    if shared := sum(map(len, sources)) - sum(map(len, kept)):
        notes.append(f"left out {shared:,} training problems that are also evaluation problems")
    usable = []
    for source, problems in zip(data_sources(config), kept, strict=True):
        own_prompter, settings = prompters.get(source.name, prompter), own.get(source.name, config)
        fitting, skipped = source_prompts(source.data, problems, own_prompter, limits, settings, method)
        usable.append(fitting)
        notes += skipped
    prompts = mix(usable, config)
    steps = _steps(config, len(prompts))
    notes += describe_mix(prompts, steps, config.rollout.batch_size)
    if config.sampling == "scaffold":
        check_hints(prompts, config)
    if config.prefix.enable:
        check_prefixes(prompts)
    if evaluation:
        notes.append(f"evaluating on {evaluation.summary()}")
    plan = Plan(config, method, prompter, limits, prompts, steps, evaluation, notes, revisions, player, prompters)
    _ = plan.callbacks  # so that a broken one is refused now
    if plan.workload:
        fit_to_machine(config, plan.workload)
    return plan


def open_rewards(config: TrainConfig) -> Verifier:
    """The run's, and those of its sources."""
    own = {name: open_verifier(each.reward) for name, each in _own(config).items() if each.reward != config.reward}
    return BySource(open_verifier(config.reward), own) if own else open_verifier(config.reward)


def _own(config: TrainConfig) -> dict[str, TrainConfig]:
    return {source.name: for_source(config, source.name) for source in config.data.sources or ()}


def _steps(config: TrainConfig, prompts: int) -> int:
    train = config.train
    if train.max_steps:
        config.default.train.num_episodes = math.ceil(train.max_steps * config.rollout.batch_size / prompts)
    steps = math.ceil(train.num_episodes * prompts / config.rollout.batch_size)
    return min(steps, train.max_steps or steps)


def _evaluated(evaluation: TrainingEvaluation | None) -> list[Problem]:
    return [problem for each in evaluation.benchmarks for problem in each.problems] if evaluation else []


def _evaluation(
    config: TrainConfig,
    prompter: Prompter,
    limits: LengthLimits,
    player: Player | None,
    setups: dict[str, BenchmarkSetup],
) -> TrainingEvaluation | None:
    settings = config.eval
    if not settings.dataset:
        return None
    evaluation = TrainingEvaluation(
        split_sources(settings.dataset),
        prompter=prompter,
        limits=limits,
        data_settings=config.data,
        split=settings.split,
        data_dir=settings.data_dir,
        samples=settings.n_samples_per_prompt,
        temperature=settings.temperature,
        seed=config.train.seed,
        rewards=config.reward,
        player=player,
        setups=setups,
    )
    names = [name for name in evaluation.metric_names() if not name.endswith(("/low", "/high"))]
    if config.ckpt.best_metric_key not in ("", "none", *evaluation.metric_names()):
        raise UserError(
            f"--ckpt.best_metric_key {config.ckpt.best_metric_key}: choose from {', '.join(names)}, or none"
        )
    return evaluation
