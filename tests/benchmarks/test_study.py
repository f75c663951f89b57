import json
import random
import re

import pytest

from benchmarks.study.collect import record
from benchmarks.study.data import asdiv, gsm8k, three_steps
from benchmarks.study.tables import by_arm, lead, metrics_table, scores_table
from tests.evaluation.helpers import write_results, write_run


def run(arm, seed, halfway, final):
    points = [
        {"rollouts": 32 * at, "samples": 2, "sampled": each, "greedy": "1000"}
        for at, each in enumerate((halfway, final), 1)
    ]
    return {
        "sweep": "s",
        "arm": arm,
        "seed": seed,
        "points": points,
        "seconds": seed,
        "quarters": {"ifd/wrong": [seed, None]},
    }


RECORDS = [
    run("grpo", 1, "0000", "2000"),
    run("grpo", 2, "0000", "2200"),
    run("ours", 2, "2210", "2222"),
    run("ours", 1, "2100", "2220"),
]


def test_half_the_rollouts_are_held_against_all_of_grpos():
    """GRPO ends at 3/8. Ours has 4/8 halfway, and 7/8 at the end."""
    arms = by_arm([*RECORDS, RECORDS[0] | {"sweep": "another"}], "s")
    assert [lead(arms, "ours").value, lead(arms, "ours", at=0).value, lead(arms, "grpo", at=0).value] == [
        0.5,
        0.125,
        -0.375,
    ]
    assert lead(arms, "grpo") is None
    assert scores_table("s", arms).rows[1][2:6] == ["50.0", "87.5", "75, 100", "25.0"]
    assert scores_table("s", arms, over="ours").rows[0][6].startswith("-50.0")
    assert ["ifd/wrong", "1.50 to -", "1.50 to -"] in metrics_table("s", arms).rows


def test_a_run_becomes_one_record(tmp_path):
    write_results(tmp_path / "evals/grpo-seed3", {"task": "1011"}, config={"method": "grpo"}, seed=3)
    stored = json.loads((file := tmp_path / "evals/grpo-seed3/results.json").read_text())
    file.write_text(json.dumps(stored | {"settings": {"samples": 2, "temperature": 1, "seed": 0}}))
    lines = [
        {"step": n, "kind": "train", "rollouts": 32, "seconds/step": n, "trace_length": n * n} for n in range(1, 5)
    ]
    write_run(tmp_path / "runs/grpo-seed3", {"method": "grpo", "actor": {"adam": {"lr": 0.1}}}, lines)
    made = record(tmp_path, "grpo-seed3")
    assert made["points"] == [{"step": 4, "rollouts": 128, "samples": 2, "sampled": "2022", "greedy": "1011"}]
    assert (made["seed"], made["rate"], made["seconds"], made["quarters"]) == (3, 0.1, 2.5, {"trace_length": [1, 16]})


@pytest.mark.parametrize(("formula", "kept"), [("(9-6)*2=6", 1), ("36/6=6", 0), ("2*3=6 r1", 0), ("2+3=5", 0)])
def test_asdivs_formula_is_the_solution_if_it_is_small_arithmetic_with_the_answer(tmp_path, formula, kept):
    cells = f"<Body>A.</Body><Question>B?</Question><Answer>6 (pens)</Answer><Formula>{formula}</Formula>"
    (file := tmp_path / "a.xml").write_text(f"<Set><Problem>{cells}</Problem></Set>")
    assert list(asdiv(file)) == [{"problem": "A. B?", "answer": "6", "solution": f"{formula}."}] * kept


def test_the_lines_of_gsm8ks_solution_stay_sentences(tmp_path):
    row = {"question": "How many?", "answer": "He has 2*3=<<2*3=6>>6 pens\nSo 6+1=<<6+1=7>>7 are left.\n#### 7"}
    (file := tmp_path / "a.jsonl").write_text(json.dumps(row))
    assert [each["solution"] for each in gsm8k(str(file))] == ["He has 2*3=6 pens. So 6+1=7 are left."]


def test_a_story_of_three_steps_has_the_answer_that_it_tells():
    for seed in range(200):
        made = three_steps(random.Random(seed))
        a, b, c, d = map(int, re.findall(r"\d+", made.question))
        start = a * b + c if "bags" in made.question else a + b - c
        assert made.answer == start + (d if "gets" in made.question else -d) >= 0
