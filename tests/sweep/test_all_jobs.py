"""The sweep's bookkeeping, with its two tasks scripted in process. test_on_the_stack.py runs the real ones."""

import json
import os
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from ispo_patches.api.evaluating import evaluate_here
from ispo_patches.cli.main import main
from ispo_patches.config.load import load_config
from ispo_patches.errors import RunError
from ispo_patches.runs.writer import render_config
from ispo_patches.support.child_process import Child
from ispo_patches.tools.sweep import all_jobs
from ispo_patches.training.setup.plan import make_plan
from tests.evaluation.helpers import Adder, serve_rewards, write_model, write_rows, write_run, write_sums

SWEEP = """
inputs: {hints: data with hints}
flags: {actor.model_name_or_path: base, data.prompt_dataset: train.jsonl, rollout.batch_size: 2}
seeds: [1, 2]
runs:
  base: {untrained: true}
  grpo: {method: grpo}
  ispo: {}
evaluate: {benchmarks: sums.jsonl}
compare: {baseline: grpo, training: true}
"""


class Commands(Child):
    def __init__(self):
        super().__init__()
        self.calls, self.flags, self.failing = [], {}, set()

    def call(self, task, log, tick):
        self.calls.append(log.name.removesuffix(".log"))
        if task.func is evaluate_here:
            return task(kept=SimpleNamespace(for_evaluation=Adder("base")))
        file, flags = task.args
        self.flags |= flags
        assert flags["ckpt.load_enable"]
        plan = make_plan(load_config(file, {flag: flags[flag] for flag in flags if flag.startswith("reward.")}))
        config, self.trained_on = plan.config, {prompt.problem.text for prompt in plan.prompts}
        run = Path(config.output)
        write_rows(run / "metrics.jsonl", [{"step": 1, "seconds/step": config.train.seed, "zero_advantage_rate": 0.25}])
        (run / "config.yaml").write_text(render_config(config))
        if run.name in self.failing:
            raise RunError("the disk is full")
        shutil.copytree("base", run / "model")
        (run / "model/notes.txt").write_text(run.name)  # so that no two models are equal
        (run / "finished.json").write_text('{"step": 1}')
        return 0


@pytest.fixture
def commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_model(tmp_path / "base")
    write_sums(tmp_path / "sums.jsonl")
    write_sums(tmp_path / "train.jsonl", first=10)
    (tmp_path / "study.yaml").write_text(SWEEP)
    scripted = Commands()
    monkeypatch.setattr(all_jobs, "Child", lambda: scripted)
    return scripted


@pytest.fixture
def reward_server(monkeypatch):
    for name in ("HF_HUB_OFFLINE", "HF_DATASETS_OFFLINE"):  # which a dry run sets
        monkeypatch.setenv(name, "1")
    with serve_rewards() as address:
        yield address


def sweep(*flags):
    return main(["sweep", "study.yaml", "--rollout.max_new_tokens", "20", "--data.input_template", "Q: {}", *flags])


def test_it_goes_on_past_a_failure_and_later_does_only_what_is_left(commands, capsys):
    commands.failing = {"grpo-seed1"}
    assert sweep() == 1
    out, err = capsys.readouterr()
    assert re.search(r"\nbase +1 .*\ngrpo +1 .* 2.00 +25.0\nispo +2 +50.0 ± 0.0 +1.50 +25.0\n", out)
    assert "Missing, grpo-seed1: training failed: the disk is full" in out
    assert "1 of 5 runs failed (grpo-seed1)" in err

    commands.calls, commands.failing = [], set()
    assert sweep() == 0
    out, err = capsys.readouterr()
    assert commands.calls == ["grpo-seed1.train", "grpo-seed1.eval"] and "grpo-seed1: resuming" in err
    assert "ispo against grpo, sums greedy pass@1: +0.0, within noise." in out
    assert "different settings" not in out  # so the base model was asked as the trained ones were
    assert Path("sweeps/study/table.txt").read_text() == out


def test_a_run_starts_from_the_model_of_an_earlier_one_with_its_seed(commands, capsys):
    Path("study.yaml").write_text(SWEEP.replace("  ispo: {}", "  ispo: {after: grpo}"))
    assert sweep("--only", "ispo") == 2 and "starts from grpo-seed1, which must run first" in capsys.readouterr().err
    commands.failing = {"grpo-seed1"}
    assert sweep("--skip", "base") == 1
    assert "ispo-seed1: it starts from grpo-seed1, which failed" in capsys.readouterr().err
    commands.failing = set()
    assert sweep("--skip", "base") == 0 and sweep("--only", "ispo") == 0
    assert re.search(r"\nispo +2 ", capsys.readouterr().out)
    for seed in (1, 2):
        config = Path(f"sweeps/study/runs/ispo-seed{seed}/config.yaml").read_text()
        assert f"runs/grpo-seed{seed}/model" in config
    Path("study.yaml").write_text(Path("study.yaml").read_text().replace("{method: grpo}", "{method: dr_grpo}"))
    assert sweep("--skip", "base") == 2 and "it starts from grpo-seed2, which failed" in capsys.readouterr().err


def test_a_base_that_a_run_trained_is_asked_as_the_runs_on_it_are(commands):
    asked = {"data": {"input_template": "Sum: {}"}, "rollout": {"stop": ["!"], "max_new_tokens": 20}}
    shutil.copytree("base", write_run(Path("warm"), asked) / "model")
    Path("warm/finished.json").write_text('{"step": 1}')
    flags = ["--actor.model_name_or_path", "warm", "--rollout.max_new_tokens", "30"]
    assert main(["sweep", "study.yaml", "--seeds", "1", "--skip", "ispo", *flags]) == 0
    for name in ("base", "grpo-seed1"):
        used = json.loads(Path("sweeps/study/evals", name, "results.json").read_text())["settings"]
        assert (used["input_template"], used["stop_strings"], used["max_new_tokens"]) == ("Sum: {}", ["!"], 30)


def test_a_run_that_cannot_start_is_named_at_once_and_the_others_run(commands, capsys):
    broken = "  typo: {ispo.betta: 2}\n  scaf: {method: scaf_grpo, data.prompt_dataset: '${hints}'}\n  ispo:"
    Path("study.yaml").write_text(SWEEP.replace("  ispo:", broken))
    assert sweep("--seeds", "3", "--skip", "base", "grpo") == 1
    lines = capsys.readouterr().err.splitlines()
    assert "typo-seed3: there is no option --ispo.betta" in lines[0]
    assert "scaf-seed3: it needs --input hints=PATH (data with hints)" in lines[1]
    assert commands.calls == ["ispo-seed3.train", "ispo-seed3.eval"]


def test_a_finished_run_with_other_settings_is_not_passed_off_as_the_new_one(commands, capsys):
    assert sweep("--only", "ispo", "--ispo.beta", "2") == 0
    assert sweep("--only", "ispo", "--ispo.beta", "2.0", "--ckpt.save_steps", "5") == 0
    assert sweep("--only", "ispo") == 2
    assert "ispo.beta was 2.0, now 1.0" in capsys.readouterr().err
    assert len(commands.calls) == 4


def test_changed_evaluation_settings_are_not_skipped_over(commands, capsys):
    assert sweep("--only", "base") == 0
    assert sweep("--only", "base", "--samples", "2") == 1
    assert "holds another evaluation" in capsys.readouterr().err
    assert commands.calls == ["base.eval"] * 2


def test_its_benchmarks_stay_out_of_the_training_data(commands, tmp_path):
    write_sums(tmp_path / "train.jsonl", first=4)
    assert sweep("--only", "grpo", "--seeds", "1") == 0
    assert commands.trained_on == {f"Add {number} and 1." for number in range(6, 10)}


def test_a_urls_token_is_used_but_neither_stored_nor_shown(commands, reward_server, capsys):
    flags = ("--skip", "ispo", "--seeds", "1", "--reward.remote_url", f"{reward_server}/s3cret")
    assert sweep(*flags) == sweep(*flags) == sweep(*flags, "--dry_run") == 0
    assert commands.calls == ["base.eval", "grpo-seed1.train", "grpo-seed1.eval"]
    out, err = capsys.readouterr()
    assert re.search(r"\ngrpo +1 +100.0", out) and "s3cret" not in out + err
    assert not [file for file in Path("sweeps").rglob("*") if file.is_file() and b"s3cret" in file.read_bytes()]


def test_a_key_is_not_written_down(commands, monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_API_KEY", "")
    monkeypatch.setenv("NETRC", str(tmp_path / "no login"))
    assert sweep("--only", "grpo", "--seeds", "1", "--logger.wandb.key", "s3cret") == 0
    assert commands.flags["logger.wandb.enable"] and "s3cret" not in str(commands.flags)
    assert os.environ["WANDB_API_KEY"] == "s3cret"
    assert not [file for file in Path("sweeps").rglob("*") if file.is_file() and b"s3cret" in file.read_bytes()]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--ispo.betta", "2"], "no run can start: there is no option --ispo.betta"),
        (["--benchmarks", "nowhere.jsonl"], "no file or folder nowhere.jsonl"),
        (["--train.seed", "2"], "give --seeds"),
        (["--input", "h.jsonl"], "--input takes NAME=PATH"),
    ],
)
def test_what_would_fail_every_run_gets_one_line(commands, capsys, flags, message):
    assert sweep(*flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not Path("sweeps").exists()
