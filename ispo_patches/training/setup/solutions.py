"""Gives the prompts their rows' worked solutions: whole for a method that imitates, and in parts for prefixes."""

from collections.abc import Sequence
from dataclasses import replace

from ispo_patches.errors import UserError
from ispo_patches.settings.schema import TrainConfig
from ispo_patches.tasks.prefixes import prefix_lengths
from ispo_patches.tasks.prompts import LengthLimits, Prompt
from ispo_patches.tasks.solutions import solution_ids
from ispo_patches.tasks.templates import Prompter
from ispo_patches.tasks.tokenizer import decode


def with_solutions(
    name: str, prompts: Sequence[Prompt], prompter: Prompter, limits: LengthLimits, config: TrainConfig
) -> tuple[list[Prompt], list[str]]:
    """The prompts whose solution could be a response under the run's limits, and notes on the others."""
    rewards = config.reward
    left, notes = [each for each in prompts if each.problem.solution], []

    def leave_out(count: int, fault: str, fix: str) -> None:
        if count == len(prompts) or (count > 1 and count > config.data.max_overlong * len(prompts)):
            rest = ", or go on without them with --data.max_overlong 1" * (count < len(prompts))
            raise UserError(f"{name}: {count:,} of {len(prompts):,} rows {fault}; {fix}{rest}")
        notes.extend([f"{name}: skipped {count:,} rows that {fault}"] * bool(count))

    leave_out(len(prompts) - len(left), "have no solution", "name its column with --data.solution_key")
    solved = [replace(each, solution=solution_ids(prompter, each, not rewards.builtin_off)) for each in left]
    left = [each for each in solved if len(each.solution) <= limits.response_tokens(len(each.ids))]
    fault = f"have a solution of more than {limits.max_new_tokens:,} tokens"
    leave_out(len(solved) - len(left), fault, "raise --rollout.max_new_tokens")
    whole = [each for each in left if not _is_cut(each, prompter)]
    leave_out(len(left) - len(whole), "have a stop string inside their solution", "change --rollout.stop")
    if not whole:
        raise UserError(f"{name}: no row has a solution that fits; see `ispo data`")
    return whole, notes


def _is_cut(prompt: Prompt, prompter: Prompter) -> bool:
    text = decode(prompter.tokenizer, prompt.solution[:-1]) if prompter.stop_strings else ""
    return any(stop in text.removesuffix(stop) for stop in prompter.stop_strings)


def with_prefixes(
    name: str, prompts: Sequence[Prompt], prompter: Prompter, limits: LengthLimits, config: TrainConfig
) -> tuple[list[Prompt], list[str]]:
    """All the prompts, each with the prefixes that it can be given, and a note on those that have none."""

    def prepared(prompt: Prompt) -> Prompt:
        if not prompt.problem.solution or config.reward.task in ("code", "json"):  # there the solution is the answer
            return prompt
        ids = solution_ids(prompter, prompt, not config.reward.builtin_off)
        lengths = prefix_lengths(prompter, ids, prompt.problem, limits.response_tokens(len(prompt.ids)))
        return replace(prompt, solution=ids[: max(lengths, default=0)], prefix_lengths=lengths)

    prompts = list(map(prepared, prompts))
    usable = sum(bool(each.prefix_lengths) for each in prompts)
    return prompts, [f"{name}: {usable:,} of {len(prompts):,} rows can be given a prefix"]


def check_prefixes(prompts: Sequence[Prompt]) -> None:
    if not any(each.problem.solution for each in prompts):
        raise UserError("prefixes come from worked solutions, and the data has none; name them: --data.solution_key")
    if not any(each.prefix_lengths for each in prompts):
        raise UserError(
            "no solution has a sentence, line or equals sign before its answer or a --rollout.stop string, so there "
            "is no prefix to give. A program or a JSON object is an answer as a whole. Use --method sft first instead"
        )
