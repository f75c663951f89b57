"""Which parts of a solution a response may begin with, and which of them a step gives."""

import json

import numpy as np
import pytest

from ispo_patches.config.load import load_config
from ispo_patches.errors import UserError
from ispo_patches.tasks.prompts import Prompt
from ispo_patches.tasks.types import Problem
from ispo_patches.training.rollouts.prefixes import drawn, expected_share, until_mixed
from ispo_patches.training.setup.plan import make_plan
from tests.methods.helpers import make_rollout

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


@pytest.fixture
def prefixes(tmp_path):
    def of(solution, answer, flags=None, problem="?"):
        (file := tmp_path / "rows.jsonl").write_text(
            json.dumps({"problem": problem, "answer": answer, "solution": solution})
        )
        essentials = {"actor.model_name_or_path": MODEL, "data.prompt_dataset": file, "output": tmp_path / "run"}
        plan = make_plan(load_config(None, {**essentials, "method": "grpo+prefix", **(flags or {})}))
        (prompt,) = plan.prompts
        return [plan.prompter.tokenizer.decode(prompt.solution[:length]) for length in prompt.prefix_lengths]

    return of


@pytest.mark.parametrize(
    ("solution", "answer", "expected"),
    [
        ("7 + 4 = 11. 11 - 6 = 5.", "5", ["7 + 4 =", "7 + 4 = 11.", "7 + 4 = 11. 11 - 6 ="]),
        ("Add them. That makes five. Check it. Done.", "5", ["Add them."]),
        ("Halve it. We get 1,000.5 so x = 2001/2.", "1000.5", ["Halve it."]),
        (
            r"Let x = a + b. So y = \frac{a + b}{2}.",
            r"\frac{a+b}{2}",
            ["Let x =", "Let x = a + b.", "Let x = a + b. So y ="],
        ),
        (r"Think. So \boxed{x = 0.5}.", "1/2", ["Think."]),  # the label in another notation
        (r"Halve 7. So x = 3\frac{1}{2}. Done. Check.", "3.5", ["Halve 7.", "Halve 7. So x ="]),
        (r"Go. So $x = \sqrt{8}$. Done. Check.", r"2\sqrt{2}", ["Go.", "Go. So $x ="]),
        ("2*4=8 people threw a coin. So 9.", "9", ["2*4=", "2*4=8 people threw a coin."]),  # prose is no algebra
        ("1+1=2 million people threw a coin. Done. Check.", "2000000", ["1+1="]),
        ("1+1=2 hundred million people threw a coin. Done. Check.", "200000000", ["1+1="]),
        ("So x = 2 plus three. Done. Check.", "5", ["So x ="]),
        ("Think. The answer is x = 0.5.", "1/2", ["Think."]),
        ("Think. <answer>x = 0.5</answer>", "1/2", ["Think."]),
    ],
)
def test_a_prefix_ends_at_a_step_before_the_answer(prefixes, solution, answer, expected):
    assert prefixes(solution, answer) == expected


def test_the_right_options_text_is_the_answer_too(prefixes):
    assert prefixes("Divide. It is 12. That fits. Done.", "B", problem="How fast?\nA. 10\nB. 12") == ["Divide."]


def test_a_long_solution_has_five_parts_and_leaves_room_to_finish(prefixes):
    assert [each.count(".") for each in prefixes("Go on. " * 10 + "So 7.", "7")] == [2, 4, 6, 8, 10]
    assert prefixes("Go on. " * 10 + "So 7.", "7", {"rollout.max_new_tokens": 14}) == ["Go on.", "Go on. Go on."]
    assert prefixes("One step.\nMore. So 7.", "7", {"rollout.stop": ["\n"]}) == ["One step."]


@pytest.mark.parametrize(
    ("solution", "flags", "message"),
    [
        (None, {}, "--data.solution_key"),
        ("It is 7. Check it.", {}, "no prefix to give"),
        ("Go. So 7.", {"method": "sft+prefix"}, "whole solutions already"),
        ("Go. So 7.", {"method": "grpo", "prefix.end": 1}, r"write --method grpo\+prefix"),
        ("Go. So 7.", {"method": "dapo+prefix", "prefix.adaptive": True}, "both replace all-wrong groups"),
    ],
)
def test_what_would_give_no_prefix_is_refused(prefixes, solution, flags, message):
    with pytest.raises(UserError, match=message):
        prefixes(solution, "7", flags)


def with_parts(count):
    return Prompt(Problem(0, "?", "7"), "?", [1], list(range(count)), tuple(range(1, count + 1)))


def test_the_schedule_is_ufts():
    assert [expected_share(step, 10, 0.6) for step in (1, 3, 4, 7, 10)] == pytest.approx([0.95, 0.725, 0.5, 0, 0])
    random = np.random.default_rng(0)
    lengths = [len(drawn(with_parts(5), 0.3, random).prefix) for _ in range(4000)]
    assert (np.mean(lengths), np.var(lengths)) == pytest.approx((1.5, 1.05), abs=0.06)  # a binomial's


@pytest.mark.parametrize(
    ("correct_by_length", "tried"),
    [([1, 0, 0, 0, 0, 0], []), ([0, 1, 2, 2, 2, 2], [3, 2, 1]), ([0, 0, 0, 0, 1, 2], [3, 5, 4]), ([0] * 6, [3, 5])],
)
def test_the_adaptive_length_is_found_by_bisection(correct_by_length, tried):
    asked = []

    def group(prompt):
        return [make_rollout(n < correct_by_length[len(prompt.prefix)], prompt=prompt) for n in range(2)]

    def roll_out(prompts):
        asked.extend(len(prompt.prefix) for prompt in prompts)
        return list(map(group, prompts))

    (kept,) = until_mixed([group(with_parts(5))], roll_out)
    assert asked == tried and len(kept[0].prompt.prefix) == (tried or [0])[-1]
