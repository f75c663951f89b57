"""Gold prefixes (UFT, arXiv 2505.16984): a response begins with a part of its row's solution, early in the run."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ispo_patches.methods import Rollout
from ispo_patches.tasks.prompts import Prompt

FIRST_SHARE, LAST_SHARE = 0.95, 0.05  # of a solution's parts, as in UFT


def expected_share(step: int, steps: int, end: float) -> float:
    """Of the parts. It falls along a cosine over the share `end` of the run, and is 0 afterwards."""
    progress = (step - 1) / (steps * end)
    return LAST_SHARE + (FIRST_SHARE - LAST_SHARE) * (1 + math.cos(math.pi * progress)) / 2 if progress < 1 else 0.0


def drawn(prompt: Prompt, share: float, random: np.random.Generator) -> Prompt:
    return _given(prompt, int(random.binomial(len(prompt.prefix_lengths), share)))


def until_mixed(
    groups: list[list[Rollout]], roll_out: Callable[[list[Prompt]], list[list[Rollout]]]
) -> list[list[Rollout]]:
    """Samples all-wrong groups again, and bisects over each one's prefixes for one that gives both outcomes."""
    groups, prompts = list(groups), [group[0].prompt for group in groups]
    left = {
        at: range(1, len(prompts[at].prefix_lengths) + 1)
        for at, group in enumerate(groups)
        if not any(each.outcome for each in group)
    }
    while left := {at: parts for at, parts in left.items() if parts}:
        tried = {at: parts[len(parts) // 2] for at, parts in left.items()}
        for at, group in zip(tried, roll_out([_given(prompts[at], tried[at]) for at in tried]), strict=True):
            groups[at], parts, correct = group, left[at], sum(each.outcome for each in group)
            longer, shorter = range(tried[at] + 1, parts.stop), range(parts.start, tried[at])
            left[at] = longer if not correct else shorter if correct == len(group) else range(0)
    return groups


def _given(prompt: Prompt, parts: int) -> Prompt:
    return replace(prompt, prefix=prompt.solution[: prompt.prefix_lengths[parts - 1]]) if parts else prompt
