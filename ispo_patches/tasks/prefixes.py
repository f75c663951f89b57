"""The beginnings of a worked solution that a response may be given. None of them holds the final answer."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from ispo_patches.tasks.leaks import may_give_away
from ispo_patches.tasks.spans import token_ends
from ispo_patches.tasks.templates import Prompter
from ispo_patches.tasks.tokenizer import decode
from ispo_patches.tasks.types import Problem

MOST_PARTS = 5  # UFT's
# After a sentence, a line or an equals sign. A cut inside a number or a formula could leave a part of the answer.
_CUT = re.compile(r"[.!?](?=\s)|[。！？\n]|(?<![<>!=])=(?!=)")


def prefix_lengths(prompter: Prompter, solution: Sequence[int], problem: Problem, room: int) -> tuple[int, ...]:
    """Where a prefix may end, in tokens and ascending. A response has `room` for so many, its prefix included."""
    ids = solution[:-1]  # without the end token
    text = decode(prompter.tokenizer, ids)
    ends = token_ends(prompter.tokenizer, ids, text)
    most = room if len(solution) <= room else room // 2
    lengths = sorted({bisect_right(ends, cut.end()) for cut in _CUT.finditer(text)} & set(range(1, most)))

    def is_too_long(length: int) -> bool:
        prefix = text[: ends[length - 1]]
        return may_give_away(prefix, problem) or any(stop in prefix for stop in prompter.stop_strings)

    safe = lengths[: bisect_left(lengths, True, key=is_too_long)]
    parts = min(len(safe), MOST_PARTS)
    return tuple(safe[len(safe) * part // parts - 1] for part in range(1, parts + 1))
