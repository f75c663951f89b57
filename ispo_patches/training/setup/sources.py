"""From a run's sources to their prompts."""

from collections.abc import Sequence
from dataclasses import replace

from ispo_patches.config.sources import data_sources
from ispo_patches.data.problems import load_problems
from ispo_patches.methods import Method
from ispo_patches.runs.resume import original_revisions
from ispo_patches.settings.by_source import for_source
from ispo_patches.settings.schema import TrainConfig
from ispo_patches.tasks.prompts import LengthLimits, Prompt, build_prompts, check_overlong
from ispo_patches.tasks.templates import Prompter
from ispo_patches.tasks.types import Problem
from ispo_patches.training.setup.solutions import with_prefixes, with_solutions


def read_sources(config: TrainConfig, method: Method) -> tuple[list[list[Problem]], list[str], dict[str, str]]:
    """Each source's problems, numbered throughout; notes for the terminal; and the hub's revisions."""
    sources, notes, revisions, first = [], [], original_revisions(config), 0
    for source in data_sources(config):
        own = for_source(config, source.name)
        found = load_problems(
            source.data,
            own.data,
            split=own.data.prompt_split,
            require_label=method.reads_label or config.prefix.enable or not (own.reward.builtin_off or method.imitates),
            own_rewards=own.reads_columns,
            revision=revisions.get(source.data),
        )
        if found.revision:
            revisions[source.data] = found.revision
        problems = found.problems[: own.data.max_samples]
        sources.append([replace(each, index=first + each.index, source=source.name) for each in problems])
        notes.append(found.summary())
        first += len(found.problems)
    return sources, notes, revisions


def source_prompts(
    name: str,
    problems: Sequence[Problem],
    prompter: Prompter,
    limits: LengthLimits,
    config: TrainConfig,
    method: Method,
) -> tuple[list[Prompt], list[str]]:
    """Those that fit the limits, and notes on the others. `config` is the source's."""
    most = limits.max_prompt_len
    prompts, overlong = build_prompts(problems, prompter, most)
    check_overlong(name, overlong, len(problems), most, config.data.max_overlong)
    notes = [f"skipped {overlong:,} prompts of more than {most:,} tokens (--data.max_prompt_len)"] * bool(overlong)
    prepare = with_solutions if method.imitates else with_prefixes if config.prefix.enable else None
    prompts, others = prepare(name, prompts, prompter, limits, config) if prepare else (prompts, [])
    return prompts, notes + others
