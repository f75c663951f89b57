"""From an evaluation to its comparison: what must get no verdict, and what a run folder may make us do."""

import json
import shutil
from pathlib import Path

import pytest

import ispo_patches as ispo
from ispo_patches.api.evaluating import Evaluation
from ispo_patches.cli.main import main
from ispo_patches.data.problems import load_problems
from ispo_patches.errors import UserError
from ispo_patches.evaluation.model import evaluate_model
from ispo_patches.evaluation.seen import record_seen
from ispo_patches.evaluation.settings import EvalSettings
from ispo_patches.evaluation.summary import summarise
from tests.evaluation.helpers import Adder, read_rows, serve_rewards, write_rows, write_run, write_sums

COLUMN = ("sums", "greedy")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def evaluate(model, sums, tmp_path):
    def run(subject=model, output="out", engines=None, **options):
        settings = EvalSettings(**{"benchmarks": [str(sums)], **options})
        return evaluate_model(str(subject), settings, tmp_path / output, engines or Adder(model))

    return run


@pytest.fixture
def trained(model, tmp_path):
    """A run with a final and a best model. Without `recorded` it is as a release left it."""

    def make(data=None, evaluated=None, recorded=True, name="run", base=model, **sections):
        data = data or write_sums(tmp_path / "other.jsonl", first=100)
        config = {"method": "grpo", "actor": {"model_name_or_path": str(base)}, "data": {"prompt_dataset": str(data)}}
        run = write_run(tmp_path / name, config | {"eval": {"dataset": evaluated and str(evaluated)}} | sections)
        for folder in ("model", "best"):
            shutil.copytree(model, run / folder)
        if recorded:
            record_seen(run, load_problems(data).problems, load_problems(evaluated).problems if evaluated else [])
        return run

    return make


@pytest.mark.parametrize("recorded", [True, False])
def test_best_gets_no_verdict_on_the_problems_that_chose_it(evaluate, trained, sums, recorded):
    run = trained(evaluated=shutil.copy(sums, "renamed.jsonl"), recorded=recorded)
    evaluate(output="base")
    best, final = evaluate(run / "best", "best"), evaluate(run, "final")
    assert (best.benchmarks["sums"].chosen_on, final.benchmarks["sums"].chosen_on) == ([0, 1, 2, 3, 4, 5], [])
    assert "sums (chosen on)" in summarise(best)
    assert main(["eval", "--responses", "best", "--output", "again"]) == 0
    compared = ispo.compare({name: name for name in ("base", "best", "final", "again")}, baseline="base")
    assert {name: list(gaps) for name, gaps in compared.differences.items()} == {
        "best": [],
        "final": [COLUMN],
        "again": [],
    }
    assert "No verdict on best against base: for best, best/ was chosen by 6 of the 6 problems" in str(compared)


@pytest.mark.parametrize("recorded", [True, False])
def test_training_problems_are_found_in_an_instruction_and_through_a_second_run(
    evaluate, trained, sums, tmp_path, recorded
):
    rows = [{"problem": f"Add {n} and 1, and give the sum of both as a number.", "answer": n + 1} for n in range(6)]
    write_rows(sums, rows)
    copies = [rows[1], rows[4] | {"problem": rows[4]["problem"] + " Think step by step."}]
    first = trained(write_rows(tmp_path / "train.jsonl", copies), recorded=recorded)
    evaluate(output="base")
    assert evaluate(trained(name="second", base=first / "model")).benchmarks["sums"].trained_on == [1, 4]
    compared = ispo.compare(["base", "out"])
    assert compared.differences == {"grpo": {}} and "(trained on)" in str(compared)


def test_a_source_is_read_with_its_own_columns(evaluate, trained, sums, tmp_path):
    rows = [{"problem": f"Add {n} and 1, and give the sum of both as a number.", "answer": n + 1} for n in range(6)]
    write_rows(sums, rows)
    file = write_rows(tmp_path / "own.jsonl", [{"aufgabe": rows[4]["problem"] + " Think step by step.", "answer": 5}])
    run = trained(recorded=False)
    write_run(run, {"data": {"sources": [{"name": "own", "data": str(file), "input_key": "aufgabe"}]}})
    assert evaluate(run / "model").benchmarks["sums"].trained_on == [4]


def test_a_few_training_problems_are_left_out_of_the_difference(evaluate, trained, sums, tmp_path):
    write_sums(sums, 40)
    run = trained(write_sums(tmp_path / "train.jsonl", 2))
    (tmp_path / "train.jsonl").unlink()
    evaluate(output="base")
    evaluate(run)
    stored = json.loads((tmp_path / "out/results.json").read_text())
    stored["benchmarks"]["sums"]["by_problem"]["greedy"][1] = 1  # as if it had learnt that one by heart
    (tmp_path / "out/results.json").write_text(json.dumps(stored))
    assert "without the 2 seen in training: +0.0, within noise" in str(ispo.compare(["base", "out"]))


def score(name, rows, *flags):
    given = write_rows(Path(f"{name}.jsonl"), rows)
    assert main(["eval", "--responses", str(given), "--benchmarks", "sums.jsonl", "--output", name, *flags]) == 0
    return Evaluation(given.with_suffix("")).results.benchmarks["sums"]


def answers(numbers):
    return [{"benchmark": "sums", "index": at, "response": f"\\boxed{{{each}}}"} for at, each in enumerate(numbers)]


@pytest.mark.parametrize("given", [answers(range(1, 21)), answers(range(1, 41)) + answers(range(1, 21))])
def test_missing_responses_get_no_verdict(sums, given):
    write_sums(sums, 40)
    score("half", given)
    score("whole", answers(range(1, 41)))
    compared = ispo.compare(["half", "whole"])
    assert compared.differences == {"whole": {}}
    assert "(incomplete)" in str(compared) and "*" not in str(compared)
    assert compared.render("csv").endswith(",,,,no verdict")


def test_a_problem_counts_once_however_often_it_is_repeated(sums):
    write_rows(sums, [{"problem": "Add 0 and 1.", "answer": 1}] * 9 + [{"problem": "Add 1 and 1.", "answer": 2}])
    result = score("first", answers([1] * 6 + [0] * 4))
    assert (result.scores["pass@1"].value, result.distinct) == (pytest.approx((6 / 9 + 0) / 2), 2)
    score("second", answers([0] * 9 + [2]))
    assert ispo.compare(["first", "second"]).differences["second"]["sums", "pass@1"].value == pytest.approx(1 / 6)


def test_many_blank_labels_or_long_prompts_are_refused(evaluate, sums, model):
    rows, engines = read_rows(write_sums(sums, 10)), Adder(model)
    write_rows(sums, [row | {"answer": ""} for row in rows[:6]] + rows[6:])
    for rewards in (None, "length"):
        with pytest.raises(UserError, match=r"6 of 10 rows are unusable .* line 1"):
            evaluate(rewards=rewards, engines=engines)
    write_rows(sums, [row | {"problem": row["problem"] + " Really." * 30} for row in rows[:9]] + rows[9:])
    with pytest.raises(UserError, match=r"9 of 10 prompts .* --max_len"):
        evaluate(engines=engines)
    assert engines.options is None
    assert "sums (incomplete)" in summarise(evaluate(max_overlong=1))


SLOW_ONCE = """
import os, time

def verify(problem, response, label):
    if label == 1 and os.path.exists({flag!r}):
        time.sleep(60)
    return None if label == 6 else f"{{{{{{label}}}}}}" in response
"""


def test_a_time_out_is_ungraded_until_the_same_command_tries_again(evaluate, model, tmp_path):
    (flag := tmp_path / "slow").touch()
    (tmp_path / "mine.py").write_text(SLOW_ONCE.format(flag=str(flag)))
    result = evaluate(verifier="mine.py", timeout=1).benchmarks["sums"]
    assert (result.by_problem["greedy"], result.scores["greedy"].value) == ([None, 0, 1, 0, 1, None], 0.5)
    assert (result.ungraded, result.not_applicable) == ([0], [5])
    flag.unlink()
    evaluate(output="whole", verifier="mine.py")
    assert "1 of the 6 problems of sums have ungraded responses" in str(ispo.compare({"a": "whole", "b": "out"}))
    engines = Adder(model)
    assert evaluate(verifier="mine.py", engines=engines).benchmarks["sums"].scores["greedy"].value == 0.6
    assert len(engines.requests) == 1
    assert ispo.compare({"a": "whole", "b": "out"}).differences["b"][COLUMN].value == 0


def test_a_runs_rewards_are_inherited_and_each_mean_is_reported(evaluate, trained, tmp_path):
    (tmp_path / "group.py").write_text(
        "def reward_func(completions, level, **kwargs):\n    return [len(completions) * each for each in level]\n"
    )
    run = trained(reward={"functions": ["accuracy", str(tmp_path / "group.py")], "weights": [2, 0.5]})
    results = evaluate(run, samples=4)
    rates = results.benchmarks["sums"].rates
    assert rates["greedy"].rewards == {"accuracy": 1, "group": 3}  # half are right, and the mean level is 6
    assert rates["sampled"].rewards["group"] == 12
    assert "group" in summarise(results)
    assert evaluate(run, samples=4) == results


def test_another_mode_generates_nothing_and_is_not_mixed_with_the_first(evaluate, model, tmp_path):
    evaluate()
    journal = tmp_path / "out/responses.jsonl"
    write_rows(journal, [row | {"response": row["response"] + " That was easy."} for row in read_rows(journal)])
    assert main(["eval", "--responses", "out", "--extraction", "strict", "--output", "strict"]) == 0
    compared = ispo.compare(["out", "strict"])
    assert {label: scores[COLUMN].value for label, scores in compared.scores.items()} == {
        "base extraction=default": 0.5,
        "base extraction=strict": 0,
    }
    assert "no verdict" in str(compared) and "extraction strict against default" in str(compared)
    engines = Adder(model)
    again = evaluate(engines=engines, extraction="strict")
    assert (again.settings["extraction"], again.mean.scores["greedy"].value, engines.options) == ("strict", 0, None)


def test_a_runs_system_column_prefill_and_template_arguments_are_inherited(evaluate, model, sums, tmp_path):
    (model / "chat_template.jinja").write_text(
        "{{ mood }}{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}"
        "{% if add_generation_prompt %}[assistant]{% endif %}"
    )
    chat = [{"role": "user", "content": "Add 0 and 1."}, {"role": "assistant", "content": "Well,"}]
    write_rows(sums, [{"prompt": chat, "persona": "Be brief.", "answer": 1}])
    data = {"system_key": "persona", "prefill": True, "chat_template_kwargs": '{"mood": "calm"}'}
    engines = Adder(model)
    run = write_run(tmp_path / "run", {"data": data | {"apply_chat_template": True}})
    evaluate(settings_from=str(run), engines=engines)
    assert engines.tokenizer.decode(engines.requests[0].prompt_ids) == (
        "calm[system]Be brief.[user]Add 0 and 1.[assistant]Well,"
    )


@pytest.mark.parametrize("borrowed", [False, True])
def test_someone_elses_code_runs_only_with_consent(evaluate, trained, model, tmp_path, borrowed):
    ran = tmp_path / "ran"
    (tmp_path / "theirs.py").write_text(f"open({str(ran)!r}, 'w')\ndef verify(problem, response, label):\n    return 1")
    own = trained(reward={"functions": ["accuracy", str(tmp_path / "theirs.py")]})
    received = shutil.copytree(own, tmp_path / "received")
    options = {"settings_from": str(received / "config.yaml")} if borrowed else {"subject": received}
    with pytest.raises(UserError, match="--trust_remote_code"):
        evaluate(**options)
    evaluate(**options, output="builtin", verifier="builtin")
    assert not ran.exists()
    evaluate(**options, trust_remote_code=True)
    assert ran.exists()


@pytest.fixture
def server():
    with serve_rewards() as address:
        yield address


def test_a_url_is_given_again_and_its_token_is_stored_nowhere(evaluate, trained, server, tmp_path):
    run = trained(reward={"remote_url": f"{server}/***", "functions": ["format"]})
    with pytest.raises(UserError, match="--verifier"):
        evaluate(run)
    rewards = evaluate(run, verifier=f"{server}/s3cret/score").benchmarks["sums"].rates["greedy"].rewards
    assert list(rewards) == ["outcome", "format"] and rewards["outcome"] == 1
    evaluate(trained(name="released", reward={"remote_url": f"{server}/s3cret"}), "second")
    files = [file for folder in ("out", "second") for file in (tmp_path / folder).iterdir()]
    assert not [file for file in files if b"s3cret" in file.read_bytes()]


def as_format_1(folder):
    """Takes out all that the releases did not write."""
    for name in ("settings.json", "results.json"):
        stored = json.loads((folder / name).read_text()) | {"format_version": 1}
        stored.pop("reading", None)
        stored.get("settings", stored).pop("extraction")
        for result in stored.get("benchmarks", {}).values():
            for key in ("repeats", "too_long", "ungraded", "not_applicable", "trained_on", "chosen_on", "revision"):
                del result[key]
        (folder / name).write_text(json.dumps(stored))
    newer, file = ("prompt", "thinking_marks", "rewards", "metrics"), folder / "responses.jsonl"
    write_rows(file, [{key: row[key] for key in row if key not in newer} for row in read_rows(file)])


def test_results_of_format_1_open_and_are_completed_without_generating(evaluate, trained, model, tmp_path):
    best = trained(evaluated=write_sums(tmp_path / "validation.jsonl", first=50)) / "best"
    evaluate(output="before")
    results = evaluate(best)
    for folder in ("before", "out"):
        as_format_1(tmp_path / folder)
    compared = ispo.compare({"base": "before", "best": "out"})
    assert compared.scores["best"][COLUMN].value == 0.5 and not compared.differences["best"]
    engines = Adder(model)
    assert evaluate(best, engines=engines).model_dump() == results.model_dump() and engines.options is None
    assert ispo.compare({"base": "before", "best": "out"}).differences["best"][COLUMN].value == 0


def test_a_label_may_hold_an_equals_sign_and_an_unknown_format_is_named(evaluate, tmp_path):
    evaluate(output="lr=1e-6")
    compared = ispo.compare({"lr=1e-6": tmp_path / "lr=1e-6"})
    assert list(compared.scores) == list(ispo.compare("lr=1e-6=lr=1e-6").scores) == ["lr=1e-6"]
    with pytest.raises(UserError, match="no format 'html'; choose from text, markdown"):
        compared.render("html")
