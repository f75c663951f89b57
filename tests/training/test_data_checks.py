"""What a run says about its data before it starts, and how one that continues reads it."""

import json

import pytest
import yaml

from ispo_patches.cli.main import main
from ispo_patches.config.load import load_config
from ispo_patches.data.problems import load_problems
from ispo_patches.errors import UserError
from ispo_patches.evaluation.seen import write_problems
from ispo_patches.runs.writer import render_config
from ispo_patches.training.setup.plan import make_plan

SUMS = [{"problem": f"What is {n} + 1?", "answer": n + 1} for n in range(100)]
COUNTDOWN = {"problem": "Make 3 of 1 and 2.", "answer": {"target": 3, "numbers": [1, 2]}}


@pytest.fixture
def flags(tmp_path):
    def flags(rows):
        (tmp_path / "data.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        paths = {"data.prompt_dataset": str(tmp_path / "data.jsonl"), "output": str(tmp_path / "run")}
        return {"actor.model_name_or_path": "distilbert/distilgpt2", **paths}

    return flags


def train(flags, *more):
    return main(["train", *(f"--{flag}={value}" for flag, value in flags.items()), *more])


@pytest.mark.parametrize("dry", [[], ["--dry_run"]])
def test_one_label_without_an_answer_is_refused(flags, tmp_path, capsys, dry):
    too_much_disk = {"train.max_steps": 10**6, "ckpt.save_steps": 1, "ckpt.max_num": 10**6}  # the lesser fault
    assert train(flags([*SUMS, COUNTDOWN, *SUMS]) | too_much_disk, *dry) == 2
    assert "can't judge 1 of 101 labels" in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_a_verifier_of_the_users_own_takes_any_label(flags, tmp_path):
    (tmp_path / "own.py").write_text("def reward_func(queries, prompts, labels):\n    return [1.0]\n")
    assert train(flags([COUNTDOWN]), f"--reward.remote_url={tmp_path}/own.py", "--dry_run") == 0


def test_the_labels_of_the_evaluation_are_checked_too(flags, tmp_path, capsys):
    (tmp_path / "held.jsonl").write_text(json.dumps(COUNTDOWN))
    assert train(flags(SUMS), f"--eval.dataset={tmp_path}/held.jsonl", "--dry_run") == 2
    assert "the benchmark held: the built-in verifier can't judge" in capsys.readouterr().err


def test_a_column_of_prose_is_refused_and_a_little_prose_is_not(flags, capsys):
    prose = {"problem": "Why?", "answer": "because the two sides are equal and the angle between them is right"}
    assert train(flags([prose]), "--dry_run") == 2
    assert "--data.label_key" in capsys.readouterr().err
    assert train(flags([prose, *SUMS[:3]]), "--dry_run") == 0
    assert "can't parse 1 of 4 sampled labels" in capsys.readouterr().err


def test_a_run_of_the_first_release_keeps_its_reader(flags, tmp_path):
    given = flags([{"body": "Ann has 3.", "question": "How many?", "answer": 3}, {"question": "P", "answer": {"n": 1}}])
    new = make_plan(load_config(None, given))
    assert new.prompts[0].problem.text == "Ann has 3. How many?"
    stored = yaml.safe_load(render_config(new.config))
    del stored["data"]["reader_version"], stored["derived"]["data.reader_version"]
    (tmp_path / "run").mkdir()
    (tmp_path / "run/config.yaml").write_text(yaml.safe_dump(stored))
    for _ in range(2):  # continuing writes the configuration anew
        plan = make_plan(load_config(None, {**given, "ckpt.load_enable": True}))
        assert plan.prompts[0].problem.text == "How many?"
        (tmp_path / "run/config.yaml").write_text(render_config(plan.config))
    assert train(given, "--ckpt.load_enable", "--dry_run") == 0


def test_evaluation_problems_leave_the_training_data_and_are_counted(flags, tmp_path):
    for name, rows in (("test", SUMS[:3]), ("later", SUMS[3:5])):
        (tmp_path / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    write_problems(tmp_path / "sweep.problems", load_problems(flags(SUMS[5:6])["data.prompt_dataset"]).problems)
    held = {"dataset": tmp_path / "test.jsonl", "held_out": f"{tmp_path}/later.jsonl,{tmp_path}/sweep.problems"}
    plan = make_plan(load_config(None, flags(SUMS[:8]) | {"eval": held}))
    assert [each.problem.text for each in plan.prompts] == ["What is 6 + 1?", "What is 7 + 1?"]
    assert "left out 6 training problems that are also evaluation problems" in plan.notes
    with pytest.raises(UserError, match=r"none is left.*--data\.keep_overlap"):
        make_plan(load_config(None, flags(SUMS[:3]) | {"eval": held}))
    assert len(make_plan(load_config(None, flags(SUMS[:3]) | {"eval": held, "data.keep_overlap": True})).prompts) == 3


def test_many_overlong_prompts_stop_the_run(flags, capsys):
    long = [{"problem": "Count. " * 50 + row["problem"], "answer": row["answer"]} for row in SUMS[:90]]
    assert train(flags([*long, *SUMS[:10]]), "--data.max_prompt_len=60", "--dry_run") == 2
    assert "90 of 100 prompts" in capsys.readouterr().err


def test_an_edit_to_a_reward_or_to_a_column_that_it_may_read_is_noticed(flags, tmp_path):
    def changed(before, reward, tests):
        (tmp_path / "style.py").write_text(f"def style(response):\n    return {reward}\n")
        given = flags([{**SUMS[0], "tests": tests}]) | {"reward.functions": ["accuracy", f"{tmp_path}/style.py"]}
        now = make_plan(load_config(None, given)).fingerprints()
        return now, [name for name in before if before[name] != now[name]]

    begun, _ = changed({}, 1, "a")
    assert changed(begun, 2, "a")[1] == ["the file of the reward style"]
    assert changed(begun, 1, "b")[1] == ["the columns that rewards read"]


def test_the_readers_version_is_no_flag(flags, capsys):
    assert train(flags(SUMS), "--data.reader_version", "1", "--dry_run") == 2
    assert "there is no option --data.reader_version" in capsys.readouterr().err
