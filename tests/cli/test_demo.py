import re
from itertools import islice

import pytest

from ispo_patches.cli.main import main
from ispo_patches.tools.demo.pretrained import show_responses
from ispo_patches.tools.demo.problems import TASKS, stream, stream_of
from ispo_patches.tools.demo.word_problems import MODEL, words
from tests.stack.harness import read_lines


@pytest.mark.parametrize("task", TASKS)
def test_answers_are_right_and_spread_over_the_digits(task):
    problems = list(islice(stream(task, "check"), 2000))
    for worked in problems:
        first, *operations = re.findall(r"(times|plus|\+)? ?(\d)", worked.question)
        value = int(first[1])
        for operation, digit in operations:
            value = value * int(digit) if operation == "times" else value + int(digit)
        assert worked.answer == value % 10 and len(worked.steps) == len(operations)
    assert max(sum(worked.answer == digit for worked in problems) for digit in range(10)) < 0.13 * len(problems)


def test_no_test_problem_occurs_in_the_warm_up_or_in_training(demo_base):
    test, train = ({row["problem"] for row in read_lines(demo_base / f"{name}.jsonl")} for name in ("test", "train"))
    lessons = {worked.question for worked in islice(stream("sums", "lessons 42"), 30_000)}
    assert (len(test), len(train)) == (500, 640) and not test & (train | lessons) and train & lessons


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--ispo.lamda", "1"], "no option"), (["--base_accuracy", "2"], "0.15 to 0.9"), (["--eval.dataset=x"], "own")],
)
def test_bad_flags_are_refused_before_the_warm_up(tmp_path, capsys, flags, message):
    assert main(["demo", "--output", str(tmp_path / "demo"), *flags]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "demo").exists()


def test_a_base_made_otherwise_is_not_reused(demo_base, capsys):
    assert main(["demo", "--output", str(demo_base), "--task", "machine"]) == 2
    assert "was made with --task sums" in capsys.readouterr().err


@pytest.mark.stack
def test_the_demo_learns_and_leaves_its_files(demo_base, tmp_path):
    import json
    import shutil

    from tests.processes import Command

    shutil.copytree(demo_base / "base", tmp_path / "demo/base")
    for name in ("train.jsonl", "test.jsonl", "demo.json"):
        shutil.copy(demo_base / name, tmp_path / "demo")
    with Command(tmp_path, "demo", "--output=demo", "--train.max_steps=30") as command:
        assert command.finish() == 0
    summary = json.loads((tmp_path / "demo/summary.json").read_text())
    assert summary["before"] == pytest.approx(0.5, abs=0.08)
    assert summary["after"] - summary["before"] > 2 * summary["standard_error"]
    assert "warning" not in command.err.read_text() and "greedy" in command.out.read_text()
    assert (tmp_path / "demo/report.html").stat().st_size > 10_000


def test_the_word_problems_have_the_answers_that_their_stories_give():
    for worked in islice(stream_of(words, "check"), 500):
        first, second, *third = map(int, re.findall(r"\d+", worked.question))
        value = first * second if "each" in worked.question else first + second * (-1) ** ("away" in worked.question)
        assert worked.answer == value + sum(third) * (-1) ** ("loses" in worked.question)


def test_the_pretrained_demo_refuses_the_tiny_models_flags_and_folder(demo_base, tmp_path, capsys):
    assert main(["demo", "--pretrained", "--task", "sums", "--output", str(tmp_path / "demo")]) == 2
    assert main(["demo", "--pretrained", "--output", str(demo_base)]) == 2
    assert "leave them out" in (errors := capsys.readouterr().err) and "was made with --task sums" in errors


def test_responses_are_shown_from_a_saved_model_that_has_stop_strings(tmp_path):
    from transformers import GenerationConfig

    from tests.stack.architectures import save_random_model

    GenerationConfig(stop_strings=["\n"]).save_pretrained(save_random_model("qwen3", tmp_path / "base", MODEL))
    (tmp_path / "test.jsonl").write_text('{"problem": "1 + 1?", "answer": 2}\n')
    show_responses(tmp_path, tmp_path / "base", "Q: {}\nA:")
    (shown,) = read_lines(tmp_path / "responses.jsonl")
    assert shown["problem"] == "1 + 1?" and shown["before"] == shown["after"]


@pytest.mark.stack
@pytest.mark.slow
def test_the_pretrained_demo_leaves_its_files(tmp_path):
    from tests.processes import Command

    folder = tmp_path / "demo"
    assert main(["demo", "--pretrained", "--base_only", "--output", str(folder)]) == 0
    test, train = ({row["problem"] for row in read_lines(folder / f"{name}.jsonl")} for name in ("test", "train"))
    assert len(test) == 120 and not test & train
    (folder / "test.jsonl").write_text("".join((folder / "test.jsonl").read_text().splitlines(True)[:4]))
    flags = "--train.max_steps=2", "--rollout.batch_size=1", "--ckpt.save_steps=0"
    with Command(tmp_path, "demo", "--pretrained", "--output=demo", *flags) as command:
        assert command.finish() == 0
    lines = [line for line in read_lines(folder / "run/metrics.jsonl") if line["kind"] == "train"]
    assert all(line["logprob_gap"] < 1e-3 and line["tokens_computed_ratio"] < 1.01 for line in lines)
    shown = read_lines(folder / "responses.jsonl")
    assert len(shown) == 4 and all(each["after"] in command.out.read_text() and each["before"] for each in shown)
    assert (folder / "summary.json").is_file() and (folder / "report.html").is_file()
