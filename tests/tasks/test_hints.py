import re

import pytest

from ispo_patches.data.problems import load_problems
from ispo_patches.tasks.hints import derive_hints, read_hints
from ispo_patches.tasks.leaks import shows_answer


def test_the_three_tiers():
    solution = (
        "By the Pythagorean Theorem, the long side $c$ obeys\n\\[c^2 = 3^2 + 4^2. \\]\nSo $c = 5$. [asy]dot(A);[/asy] "
        "Adding the three sides gives 12. The perimeter is $\\boxed{12}$."
    )
    assert derive_hints(solution, "12") == {
        "knowledge": ["Recall: Pythagorean Theorem."],
        "planning": ["By the Pythagorean Theorem, the long side $c$ obeys …", "Adding the three sides gives …"],
        "solution": ["By the Pythagorean Theorem, the long side $c$ obeys \\[c^2 = 3^2 + 4^2. \\]", "So $c = 5$."],
    }


def test_a_word_problem_loses_its_calculator_notes_and_its_last_step():
    solution = "Ann pays $2 for each of 3 pens, so $<<2*3=6>>6\nShe gets back 10-6=<<10-6=4>>4"
    assert derive_hints(solution, "4")["solution"] == ["Ann pays $2 for each of 3 pens, so $6"]
    assert derive_hints("It is $\\boxed{4}$. Check it. Done.", "4") == {}


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("so x = 25.", "025"),
        ("costs $1,200.00", "1200"),
        ("is $10,\\!080$", "10080"),
        ("there are twenty-five ways", "25"),
        ("we get 0.5", "\\dfrac12"),
        ("we get $\\frac{2}{4}$", "0.5"),
        ("so $x = \\frac{9}{5}$", "1\\frac{4}{5}"),
        ("$x = 3\\frac12$, and so", "3.5"),
        ("$x = -3$", "3"),
        ("it is 90 degrees", "90^\\circ"),
        ("about 5.4", "5.4 \\text{ cents}"),
        ("$r = 3$", "\\left( 3, \\frac{\\pi}{2} \\right)"),
        ("$d=2\\sqrt{ 5 }$", "2\\sqrt5"),
        ("Evelyn is fastest", "\\text{Evelyn}"),
        ("$n = 7$ works", {"answer": ["$n=2, 7$"], "multiple": True}),
    ],
)
def test_spellings_of_the_answer(text, label):
    assert shows_answer(text, label)


@pytest.mark.parametrize(("text", "label"), [("125 and 2.5", "25"), ("1 of 2", "\\frac{1}{2}"), ("seventy", "even")])
def test_what_is_not_the_answer(text, label):
    assert not shows_answer(text, label)


def test_more_than_four_pieces_are_joined():
    assert read_hints({"Planning": list("abcdef")}) == {"planning": ["a", "b c", "d", "e f"]}


@pytest.mark.parametrize("name", ["benchmarks/math500.jsonl", "gsm8k/test.jsonl"])
def test_no_public_answer_is_spelt_in_its_hints(shared_data, name):
    problems = load_problems(shared_data / name).problems
    hints = [derive_hints(problem.solution, problem.label) for problem in problems]
    assert sum(map(bool, hints)) > 0.75 * len(problems)
    for problem, tiers in zip(problems, hints, strict=True):
        text = " ".join(piece for pieces in tiers.values() for piece in pieces)
        assert not re.search(rf"boxed|(?<![\w.,]){re.escape(problem.label)}(?!\w|[.,]\d)", text), problem.index
