"""Whether a part of a worked solution gives its answer away. Hints and prefixes end before that."""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any

from ispo_patches.tasks.types import Label, Problem
from ispo_patches.tasks.verifier.equivalence.choices import options_of
from ispo_patches.tasks.verifier.equivalence.deciding import NeedsAlgebraError, judge
from ispo_patches.tasks.verifier.labels import Gold, read_label
from ispo_patches.tasks.verifier.words import SCALES

CONCLUSION = re.compile(r"\\boxed|\\fbox|\\framebox|####|\banswer (is|must|would|will)\b|\banswer\s*[:=>]|答案", re.I)
_VALUE = re.compile(r"=([^=$\n]{1,80}?)(?=[=$\n]|[.,](?:\s|$)|\\[])]|$)")  # what follows an equals sign
_COUNTED = re.compile(r"[\d.,/]+ [A-Za-z]{2,}(?= [A-Za-z])")
_NUMBER = r"\d+(?:\.\d+)?|\.\d+"
_UNITS = "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen"
_NUMBER_WORDS = {word: value for value, word in enumerate(f"{_UNITS} seventeen eighteen nineteen".split())}
_TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_NUMBER_WORDS |= {word: 10 * value for value, word in enumerate(_TENS, 2)} | {"hundred": 100, "thousand": 1000}


def shows_answer(text: str, label: Label) -> bool:
    """Whether `text` spells the answer, or has it after an equals sign in any notation that the verifier knows."""
    return _spells(text, label) or any(_values_equal(text, read_label(label)))


def may_give_away(text: str, problem: Problem) -> bool:
    """Stricter. It also counts the start of a conclusion, the right option's text, and values that need algebra."""
    gold = read_label(problem.label)
    options = [option for letter, option in options_of(problem.text).items() if letter in gold.answers]
    spelt = bool(CONCLUSION.search(text)) or _spells(text, [*gold.answers, *options])
    return spelt or any(equal is not False for equal in _values_equal(text, gold))


def _values_equal(text: str, gold: Gold) -> Iterator[bool | None]:
    """For each value after an equals sign. None where only algebra could tell."""
    for value in map(str.strip, _VALUE.findall(text)):
        equal = _equals(value, gold)
        yield _equals(counted, gold) if equal is None and (counted := _before_prose(value)) else equal


def _before_prose(value: str) -> str | None:
    """The "8 people" of "8 people threw money". None if a number follows, which may belong to the value."""
    if not (counted := _COUNTED.match(value)):
        return None
    rest = value[counted.end() :].lower()
    return None if _numbers(rest) or SCALES.keys() & rest.split() else counted[0]


def _equals(value: str, gold: Gold) -> bool | None:
    try:
        return judge(gold, value) == "equal"
    except NeedsAlgebraError:
        return None


def _spells(text: str, label: Label) -> bool:
    """Whether the answer, or one of its parts, stands in `text`. In doubt it does: signs and units don't count."""
    text = _bare(text)
    numbers, squeezed = _numbers(text), text.replace(" ", "")
    for part in _parts(label):
        if value := re.fullmatch(rf"((?:{_NUMBER})(?:/(?:{_NUMBER}))?)(?: [a-z][a-z ./^\d]+)?", part):
            if _numbers(value[1], whole=True) & numbers:
                return True
        elif re.fullmatch(r"[a-z ]+", part):
            if re.search(rf"(?<![a-z\\]){part}(?![a-z])", text):
                return True
        elif part.replace(" ", "") in squeezed:
            return True
    return False


def _parts(label: Any) -> list[str]:
    if isinstance(label, dict):
        return _parts(label["answer"] if "answer" in label else list(label.values()))
    if isinstance(label, list):
        return [part for item in label for part in _parts(item)]
    whole = _bare(str(label))
    # In brackets, (1,000) may be two numbers; both readings count.
    listed = _bare(re.sub(r",(?!\\!|\})", ", ", str(label))) if re.search(r"[(\[]", whole) else whole
    parts = [whole, *re.split(r"[,;&]|\\\\|\\cup| or | and ", re.sub(r"\\(begin|end) ?[a-z]+", "", listed))]
    parts = [re.split(r"=|\\in\b", part)[-1].strip(" ()[]+-").rstrip(".") for part in parts]
    return [part for part in parts if part]


def _bare(text: str) -> str:
    """Lower case, with one spelling for fractions and thousands, and without LaTeX's decoration."""
    text = re.sub(r"(?<=\d)(?:,\\! ?|\{,\}|\\,|,)(?=\d{3}(?!\d))", "", text.lower().replace("−", "-"))
    text = re.sub(r"\\(?:left|right|text\w*|math\w+|mbox|displaystyle|[!,; ])|\^\{?\\circ\}?|\\?[$%°]", " ", text)
    argument = r"\s*(\{(?:[^{}]|\{[^{}]*\})*\}|\\[a-z]+|\w)"
    text = re.sub(rf"\\[dt]?frac{argument}{argument}", r" \1/\2", text)
    return re.sub(r" ?/ ?", "/", " ".join(re.sub(r"\\?[{}]", "", text).split()))


def _numbers(text: str, whole: bool = False) -> set[Fraction]:
    """The values of the numerals, fractions and number words in `text`; with `whole`, not a fraction's halves."""
    values = set()
    with suppress(ValueError):  # more digits than Python converts
        for top, bottom in re.findall(rf"({_NUMBER})/({_NUMBER})", text):
            values.add(Fraction(top) / (Fraction(bottom) or 1))
        if not (whole and values):
            values |= set(map(Fraction, re.findall(_NUMBER, text)))
    words = [_NUMBER_WORDS.get(word) for word in re.findall(r"[a-z]+", text)]
    for first, second in itertools.pairwise([*words, None]):
        if first is not None:
            joined = first if second is None else first * second if second >= 100 else first + second
            values |= {Fraction(first), Fraction(joined)}
    return values
