import json
import subprocess
import sys

import pytest
import yaml

from tests.evaluation.helpers import read_rows, write_rows

pytestmark = [pytest.mark.stack, pytest.mark.slow]


def test_a_sweep_goes_on_past_a_run_that_dies(demo_base, tmp_path):
    write_rows(tmp_path / "few.jsonl", read_rows(demo_base / "test.jsonl")[:8])
    (tmp_path / "broken.py").write_text(
        "def reward_func(queries, prompts, labels):\n    raise KeyError('on purpose')\n"
    )
    sweep = {
        "flags": {
            "actor.model_name_or_path": str(demo_base / "base"),
            "data.prompt_dataset": str(demo_base / "train.jsonl"),
            "rollout": {"batch_size": 2, "max_new_tokens": 64},
        },
        "runs": {"dies": {"method": "grpo", "reward.remote_url": "broken.py"}, "ispo": {}},
        "evaluate": {"benchmarks": "few.jsonl"},
        "compare": {"training": True},
    }
    (tmp_path / "two.yaml").write_text(yaml.safe_dump(sweep))
    command = [sys.executable, "-m", "ispo_patches", "sweep", "two.yaml", "--output", "out", "--train.max_steps", "2"]

    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "1 of 2 runs failed (dies-seed42)" in done.stderr
    assert "Missing, dies-seed42: training failed" in done.stdout and "on purpose" in done.stdout
    steps = [line for line in read_rows(tmp_path / "out/runs/ispo-seed42/metrics.jsonl") if line["kind"] == "train"]
    results = json.loads((tmp_path / "out/evals/ispo-seed42/results.json").read_text())
    assert len(steps) == 2 and results["settings"]["max_new_tokens"] == 64
    assert results["run"]["training"]["seconds/step"] == pytest.approx(sum(line["seconds/step"] for line in steps) / 2)

    again = subprocess.run([*command, "--skip", "dies"], cwd=tmp_path, capture_output=True, text=True)
    assert again.returncode == 0 and "ispo-seed42: finished earlier" in again.stderr
    assert again.stdout.splitlines()[:4] == done.stdout.splitlines()[:4]


def test_kept_workers_give_what_fresh_ones_do(demo_base, tmp_path):
    """`last` runs on workers that have trained and evaluated another model, and `base` on an engine that has too."""
    write_rows(tmp_path / "few.jsonl", read_rows(demo_base / "test.jsonl")[:16])
    sweep = {
        "flags": {
            "actor": {"model_name_or_path": str(demo_base / "base"), "adam": {"lr": 1e-3}},
            "data.prompt_dataset": str(demo_base / "train.jsonl"),
            "rollout": {"batch_size": 4, "max_new_tokens": 64},
            "train.max_steps": 3,
        },
        "runs": {"first": {"actor.adam.lr": 1e-2}, "last": {}, "base": {"untrained": True}},
        "evaluate": {"benchmarks": "few.jsonl", "samples": 4},
    }
    (tmp_path / "three.yaml").write_text(yaml.safe_dump(sweep, sort_keys=False))
    command = [sys.executable, "-m", "ispo_patches", "sweep", "three.yaml", "--output"]
    subprocess.run([*command, "kept", "--keep_workers"], cwd=tmp_path, check=True)
    subprocess.run([*command, "fresh", "--skip", "first"], cwd=tmp_path, check=True)

    def outcome(root):
        rollouts = [read_rows(file) for file in sorted(root.glob("runs/last-seed42/rollouts/*.jsonl"))]
        results = [json.loads((root / "evals" / name / "results.json").read_text()) for name in ("last-seed42", "base")]
        weights = (root / "runs/last-seed42/model/model.safetensors").read_bytes()
        return rollouts, [each["benchmarks"] for each in results], weights

    kept = outcome(tmp_path / "kept")
    assert len(kept[0]) == 3 and kept == outcome(tmp_path / "fresh")
