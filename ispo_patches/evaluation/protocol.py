"""Settles what a model is asked, and how: by the user's options, then its run's, then the defaults."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from ispo_patches.agents.episode import Player
from ispo_patches.agents.loading import Agent, load_agent
from ispo_patches.agents.settings import AgentSettings
from ispo_patches.config.trust import require_consent
from ispo_patches.data.settings import DataSettings
from ispo_patches.errors import UserError
from ispo_patches.evaluation.benchmarks import Benchmark, load_benchmarks
from ispo_patches.evaluation.paper import BENCHMARK_SIZES
from ispo_patches.evaluation.provenance import identify
from ispo_patches.evaluation.settings import EvalSettings
from ispo_patches.settings.sources import asks_its_own_way, source_flags
from ispo_patches.support.dotted import flatten
from ispo_patches.support.run_folder import CONFIG, find_run, read_config
from ispo_patches.support.terminal import say
from ispo_patches.support.validation import validated
from ispo_patches.tasks.model_info import load_model_info
from ispo_patches.tasks.prompts import LengthLimits, length_limits
from ispo_patches.tasks.templates import Prompter, TemplateSettings, make_prompter
from ispo_patches.tasks.trained_with import trained_with
from ispo_patches.tasks.types import Task
from ispo_patches.tasks.verifier.settings import VerifierSettings

if TYPE_CHECKING:
    from ispo_patches.settings.schema import TrainConfig

_TEMPLATE = ("template", "input_template", "apply_chat_template")
_PROMPT_PARTS = ("system_key", "prefill", "chat_template_kwargs")
_AS_RELEASED = {"system_key": "none", "prefill": False, "on_doubt": "guess"}  # how format 1's evaluations read


@dataclass(frozen=True)
class Inherited:
    """The settings of a run, or of a file for `ispo train`."""

    flags: Mapping[str, Any] = field(default_factory=dict)  # by dotted name
    run: Path | None = None  # the folder that they come from, which may be someone else's


@dataclass(frozen=True)
class PromptSetup:
    prompter: Prompter
    limits: LengthLimits
    record: dict[str, Any]  # for results.json
    player: Player | None = None


def as_source(inherited: Inherited, name: str | None) -> Inherited:
    """The run's settings as its source of that name has them."""
    sources = {each["name"]: each for each in inherited.flags.get("data.sources") or ()}
    if name == "none" or not (name or any(map(asks_its_own_way, sources.values()))):
        return inherited
    if name not in sources:
        cause = f"has no source {name}" if name else "has sources with templates or rewards of their own"
        raise UserError(f"the run {cause}; choose with --source: {', '.join([*sources, 'none'])}")
    return Inherited({**inherited.flags, **source_flags(sources[name])}, inherited.run)


def with_prompt_parts(settings: EvalSettings, run: Mapping[str, Any]) -> EvalSettings:
    """Fills in the run's system column, prefill and template arguments."""
    unset = [name for name in _PROMPT_PARTS if getattr(settings, name) is None]
    return settings.model_copy(update={name: run.get(f"data.{name}") for name in unset})


def data_settings(settings: EvalSettings) -> DataSettings:
    return validated(DataSettings, settings.model_dump(include=set(DataSettings.model_fields), exclude_none=True))


def benchmarks_of(
    settings: EvalSettings, rewards: VerifierSettings, original: Mapping[str, Any] | None = None
) -> list[Benchmark]:
    """`original` is what the output folder has stored. An evaluation that an earlier reader began goes on with it."""
    data = data_settings(settings)

    def load(reading: DataSettings, require_label: bool) -> list[Benchmark]:
        sources = settings.benchmarks or list(BENCHMARK_SIZES)
        return load_benchmarks(
            sources,
            data_dir=settings.data_dir,
            data_settings=reading,
            split=settings.split,
            require_label=require_label,
            own_rewards=rewards.own_rewards,
        )

    benchmarks = []
    for version in range(1, data.reader_version + 1) if original else ():
        with suppress(UserError):
            earlier = load(data.model_copy(update={**_AS_RELEASED, "reader_version": version}), True)
            if original and all(original.get(f"benchmark {each.name}") == each.fingerprint for each in earlier):
                benchmarks = earlier
    benchmarks = benchmarks or load(data, not rewards.builtin_off)
    for benchmark in benchmarks:
        for note in benchmark.notes:
            say(f"{benchmark.name}: {note}")
    return benchmarks


def agent_of(settings: EvalSettings, inherited: Inherited) -> Agent | None:
    """Naming an agent, tools or an environment sets aside all of the run's, but not its limits."""
    given = {"train.agent_func_path": settings.agent, "agent.tools": settings.tools}
    given["agent.environment"] = settings.environment
    code = given if any(given.values()) else {flag: inherited.flags.get(flag) for flag in given}
    if inherited.run and code is not given:
        require_consent(inherited.run, code, settings.trust_remote_code)
    own = settings.model_dump(include={"tool_parser", "max_turns", "max_observation_tokens"})
    values = {name: inherited.flags.get(f"agent.{name}") for name in AgentSettings.model_fields}
    values |= {name: value for name, value in (own | {"timeout": settings.tool_timeout}).items() if value}
    file, values["tools"], values["environment"] = code.values()
    limits = validated(AgentSettings, {name: value for name, value in values.items() if value is not None})
    return load_agent(None if file == "none" else cast(str | None, file), limits)


def prompt_setup(
    model: str, settings: EvalSettings, run: Mapping[str, Any], agent: Agent | None = None, task: Task = "math"
) -> PromptSetup:
    """`run` is a run's configuration by dotted flag, or empty: a model that has left its run's folder has its own."""
    # The three are alternatives, so choosing one sets aside all of the run's.
    chosen = {name: getattr(settings, name) for name in _TEMPLATE if getattr(settings, name)}
    validated(TemplateSettings, chosen)  # before a download
    info = load_model_info(model, settings.trust_remote_code)
    run = run or trained_with(info.tokenizer)
    inherited = {name: run[f"data.{name}"] for name in _TEMPLATE if run.get(f"data.{name}")}
    arguments = with_prompt_parts(settings, run).chat_template_kwargs
    on_doubt = (settings.on_doubt or "stop") if chosen else "guess"  # a run's template is what it was trained with
    values = {**(chosen or inherited), "chat_template_kwargs": arguments, "on_doubt": on_doubt}
    template = validated(TemplateSettings, values)
    template = agent.template(info, template) if agent else template
    prompter = make_prompter(info, template, tuple(settings.stop or run.get("rollout.stop") or ()), task)
    max_new_tokens = settings.max_new_tokens or run.get("rollout.max_new_tokens")
    if settings.max_len or settings.max_new_tokens:  # the run's total would silently cap a longer response
        limits = length_limits(info.context_length, settings.max_len, max_new_tokens)
    else:
        limits = length_limits(
            info.context_length, run.get("data.max_len"), max_new_tokens, run.get("data.max_prompt_len")
        )
    record: dict[str, Any] = {
        "template": prompter.name,
        "input_template": template.input_template,
        "apply_chat_template": template.apply_chat_template,
        "stop_token_ids": sorted(prompter.stop_token_ids),
        "stop_strings": sorted(prompter.stop_strings),
        "max_new_tokens": limits.max_new_tokens,
        "max_len": limits.max_len,
    }
    if task != "math":
        record["task"] = task
    if template.chat_template_kwargs:
        record["chat_template_kwargs"] = template.chat_template_kwargs
    if not agent:
        return PromptSetup(prompter, limits, record)
    record["agent"] = agent.settings.model_dump(include={"max_turns", "max_observation_tokens", "timeout"})
    record["agent"]["files"] = [identify(str(file)) for file in agent.files]
    return PromptSetup(
        prompter, limits, record, Player(agent, agent.environments(prompter, template), prompter, limits)
    )


def on_model(config: "TrainConfig", model: str, trusted: bool) -> "TrainConfig":
    """A copy, with what a run on `model` would inherit from it."""
    from ispo_patches.config.inheriting import inherit

    own = config.model_copy(deep=True)
    own.actor.model_name_or_path = model
    inherit(own, trained_with(load_model_info(model, trusted).tokenizer))
    return own


def inherited_settings(source: str | Path | None, model: str | None = None, trusted: bool = False) -> Inherited:
    """`source` is a run's folder, or a file for `ispo train`, which is read as a run on `model` would read it."""
    if source is None:
        return Inherited()
    path = Path(source).expanduser()
    if path.is_file() and not (path.name == CONFIG and find_run(path.parent)):
        from ispo_patches.config.load import read_settings, validate

        config = validate(read_settings(path))
        if model:
            config = on_model(config, model, trusted)
        return Inherited(flatten(config.model_dump()))
    run = find_run(path.parent if path.is_file() else path)
    if run is None:
        raise UserError(f"--settings_from {source} is no run folder; name the --output of `ispo train`")
    return Inherited(flatten(read_config(run)), run)
