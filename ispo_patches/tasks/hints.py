"""Scaf-GRPO's hints: read from the data, or derived by rule from a worked solution."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from ispo_patches.tasks.leaks import CONCLUSION, shows_answer
from ispo_patches.tasks.types import HINT_TIERS, Label

MAX_PIECES = 4

_MATH = re.compile(r"\$\$.+?\$\$|\\\[.+?\\\]|\\\(.+?\\\)|\\begin\{(\w+\*?)\}.+?\\end\{\1\}|(?<!\\)\$.+?(?<!\\)\$", re.S)
_DISPLAY_MATH = re.compile(r"\$\$.+?\$\$|\\\[.+?\\\]|\\begin\{(\w+\*?)\}.+?\\end\{\1\}", re.S)
_CLUTTER = re.compile(
    r"\[asy\].*?\[/asy\]|<<[^<>\n]*>>|^~[^\n]*", re.S | re.M
)  # drawings, calculator notes, signatures
_STEP_END = re.compile(r"(?<=[.!?])\s+(?=[A-Z])|(?<=[。！？])|\n")
_NAMED_RESULT = re.compile(
    r"\b(?!(?:The|This|That|By|Using|Then|From|Our|Applying|So|An?|In|Now|With|Since|Use|Each|These|First|To|We)\b)"
    r"(?:[A-ZÀ-Þ][\w-]+(?:['’]s?)? ){1,3}(?i:theorem|lemma|formulas?|inequality|identity|principle|rule|criterion)\b"
    r"|\b(?i:law of (?:co)?sines|power of a point|difference of (?:squares|cubes)|sum of cubes|stars and bars"
    r"|(?:quadratic|distance|midpoint|shoelace|change.of.base|(?:double|half).angle|angle addition) formula"
    r"|(?:binomial|remainder|factor|pythagorean) theorem|triangle inequality|pigeonhole principle|inclusion.exclusion"
    r"|prime factori[sz]ation|complementary counting|completing the square|similar triangles|euclidean algorithm"
    r"|(?:geometric|arithmetic) (?:series|sequence)|roots of unity|(?:dot|cross) product|discriminant)\b"
    r"|\b(?:AM-GM|QM-AM|Cauchy-Schwarz)\b"
)


class BadHints(ValueError):
    """The message says what is wrong with the cell."""


def read_hints(value: Any) -> dict[str, list[str]]:
    """Checks a `hints` cell. Text or a list without a tier counts as the solution tier."""
    if not isinstance(value, Mapping):
        value = {"solution": value}
    tiers = {str(name).strip().lower(): pieces for name, pieces in value.items()}
    if unknown := [name for name in tiers if name not in HINT_TIERS]:
        raise BadHints(f"the hints have no tier {unknown[0]!r} (the tiers are {', '.join(HINT_TIERS)})")
    hints = {}
    for tier in HINT_TIERS:
        pieces = tiers[tier] if isinstance(tiers.get(tier), list) else [tiers.get(tier)]
        if any(isinstance(piece, list | dict) for piece in pieces):
            raise BadHints(f"the {tier} hints must be text or a list of texts")
        if texts := [text for piece in pieces if piece is not None and (text := str(piece).strip())]:
            hints[tier] = _regroup(texts)
    return hints


def derive_hints(solution: str, label: Label) -> dict[str, list[str]]:
    """Whichever tiers can be had from the solution without showing the answer.

    Knowledge names the theorems that it cites, planning is its steps with the mathematics blanked out, and
    solution is its first steps.
    """
    solution = _CLUTTER.sub("", solution)
    # In a word problem $ is money, and what stands between two of them is no formula.
    money = "\\" not in solution and not re.search(r"\$[A-Za-z(]|\S\$[\s.,]", solution)
    math = _DISPLAY_MATH if money else _MATH
    steps = _steps(solution, math)
    working = list(itertools.takewhile(lambda step: not CONCLUSION.search(step), steps[:-1]))
    results = {found[0].lower(): found[0] for found in _NAMED_RESULT.finditer(solution)}
    tiers = {
        "knowledge": [f"Recall: {name}." for name in results.values()],
        "planning": [outline for step in working if (outline := _outline(step, math))],
        "solution": working,
    }
    hints = {}
    for tier, pieces in tiers.items():
        # What follows a step that shows the answer builds on it, so the hints stop there.
        if safe := list(itertools.takewhile(lambda piece: not shows_answer(piece, label), pieces)):
            hints[tier] = _regroup(safe)
    return {tier: pieces for tier, pieces in hints.items() if not shows_answer(" ".join(pieces), label)}


def _steps(solution: str, math: re.Pattern[str]) -> list[str]:
    """Sentences and lines. A formula is never cut, and stays with the words that lead to it."""
    masked = math.sub(lambda found: "x" * (len(found[0]) - 1) + ("." if _ends_sentence(found[0]) else "x"), solution)
    cuts = [0]
    for gap in _STEP_END.finditer(masked):
        ahead = solution[gap.end() : gap.end() + 40].lstrip()
        continued = ahead.startswith(("\\[", "$$", "\\begin")) or ahead[:1].islower()
        if not continued or masked[: gap.start()].rstrip().endswith((".", "。")):
            cuts.append(gap.end())
    steps = (" ".join(solution[start:end].split()) for start, end in itertools.pairwise([*cuts, len(solution)]))
    return [step for step in steps if step]


def _ends_sentence(formula: str) -> bool:
    return re.search(r"\.\s*(\$+|\\\]|\\\)|\\end\{\w+\*?\})\Z", formula) is not None


def _outline(step: str, math: re.Pattern[str]) -> str | None:
    """The step's words and variables, without its formulas and numbers; None if too little is left."""
    text = math.sub(lambda found: found[0] if re.fullmatch(r"\$[A-Za-z]{1,4}[.,]?\$", found[0]) else " … ", step)
    text = re.sub(r"\S*[\d=]\S*", "…", text)
    text = re.sub(r"…(?:[\s+*/x×()-]*…)+", "…", " ".join(text.split()))
    return text if len(re.findall(r"[A-Za-z]{2,}|[一-鿿]", text)) >= 5 else None


def _regroup(pieces: list[str]) -> list[str]:
    """Joins neighbours until at most MAX_PIECES are left."""
    count = min(len(pieces), MAX_PIECES)
    return [" ".join(pieces[len(pieces) * i // count : len(pieces) * (i + 1) // count]) for i in range(count)]
