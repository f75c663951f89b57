"""What a step trains on when its method imitates: the rows' solutions, in the place of sampled responses."""

from typing import Any

from ispo_patches.methods import Rollout
from ispo_patches.tasks.prompts import Prompt
from ispo_patches.tasks.templates import Prompter
from ispo_patches.tasks.tokenizer import decode
from ispo_patches.tasks.types import Completion, Verdict

_UNJUDGED = Verdict(False, None, "solution", rewards={"outcome": None, "solution": 1.0})
_METRICS = ("surprisal", "response_length", "grad_norm", "learning_rate", "skipped_update_rate", "rollouts", "kl")


def solution_rollout(prompt: Prompt, prompter: Prompter) -> Rollout:
    ids, tokenizer = list(prompt.solution), prompter.tokenizer
    completion = Completion(ids, False, [0.0] * len(ids))
    return Rollout(prompt, completion, decode(tokenizer, ids[:-1]), _UNJUDGED, False, len(ids), tokenizer, prompt.ids)


def imitation_metrics(metrics: dict[str, Any]) -> dict[str, Any]:
    """Nothing was sampled or judged, so most of a step's metrics would mean nothing."""
    kept = {name: value for name, value in metrics.items() if name.split("/")[-1] in _METRICS}
    return kept | {"loss": metrics["surprisal"]}
