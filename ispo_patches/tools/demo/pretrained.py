"""The demo on a pretrained model: its download, its settings, and some responses from before and after."""

import json
import shutil
from pathlib import Path
from typing import Any

from ispo_patches.errors import UserError
from ispo_patches.support.files import whole_folder, write_atomically
from ispo_patches.support.terminal import say
from ispo_patches.tools.demo.problems import stream_of
from ispo_patches.tools.demo.run import Recipe, write_problems
from ispo_patches.tools.demo.word_problems import MAX_NEW_TOKENS, MODEL, STOP, TEMPLATE, words

TEST_PROBLEMS = 120
SHOWN = 4
MODEL_FILES = ("*.json", "*.txt", "*.safetensors")
FLAGS = {
    "actor.adam.lr": 2e-5,
    "data.input_template": TEMPLATE,
    "rollout.stop": [STOP],
    "rollout.batch_size": 4,
    "rollout.max_new_tokens": MAX_NEW_TOKENS,
    "train.max_steps": 24,
    "eval.n_samples_per_prompt": 2,
}


def recipe() -> Recipe:
    return {"format_version": 1, "task": "words", "pretrained": MODEL}


def prepare(folder: Path) -> None:
    from huggingface_hub import snapshot_download

    say(f"Fetching {MODEL} (270 MB, once).")
    try:
        source = Path(snapshot_download(MODEL, allow_patterns=list(MODEL_FILES), ignore_patterns="*/*"))
    except OSError as error:
        cause = str(error).splitlines()[0]
        raise UserError(f"can't download {MODEL}: {cause} `ispo demo` without --pretrained needs no network") from error
    write_problems(folder, recipe(), lambda name, held_out: stream_of(words, name, held_out), TEST_PROBLEMS)
    with whole_folder(folder / "base") as base:
        for file in (file for pattern in MODEL_FILES for file in source.glob(pattern)):
            shutil.copyfile(file, base / file.name)


def show_responses(folder: Path, trained: Path, template: str) -> None:
    """Greedy responses to the first held-out problems, from plain transformers."""
    rows = [json.loads(line) for line in (folder / "test.jsonl").read_text(encoding="utf-8").splitlines()[:SHOWN]]
    prompts = [template.replace("{}", row["problem"]) for row in rows]
    shown = [
        {"problem": row["problem"], "answer": row["answer"], "before": before, "after": after}
        for row, before, after in zip(rows, _respond(folder / "base", prompts), _respond(trained, prompts), strict=True)
    ]
    write_atomically(folder / "responses.jsonl", (json.dumps(each) + "\n" for each in shown))
    for each in shown:
        for line in ("", "{problem} ({answer})", "  before: {before}", "  after:  {after}"):
            say(line.format_map(each), result=True)


def _respond(folder: Path, prompts: list[str]) -> list[str]:
    from transformers import AutoModelForCausalLM, AutoTokenizer
    from transformers.utils.logging import disable_progress_bar

    disable_progress_bar()
    tokenizer: Any = AutoTokenizer.from_pretrained(folder, padding_side="left")
    inputs = tokenizer(prompts, return_tensors="pt", padding=True)
    model = AutoModelForCausalLM.from_pretrained(folder, dtype="float32")
    ids = model.generate(**inputs, tokenizer=tokenizer, max_new_tokens=MAX_NEW_TOKENS, do_sample=False)
    texts = tokenizer.batch_decode(ids[:, inputs.input_ids.shape[1] :], skip_special_tokens=True)
    return [text.partition(STOP)[0].strip() for text in texts]
