"""Evaluates a model."""

import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ispo_patches.evaluation import fingerprints, grading, protocol
from ispo_patches.evaluation.benchmarks import Benchmark
from ispo_patches.evaluation.folder import EvalFolder
from ispo_patches.evaluation.generation import Question, ask_questions, plan_questions
from ispo_patches.evaluation.provenance import describe_run, versions
from ispo_patches.evaluation.responses import Response
from ispo_patches.evaluation.results import Estimates, Results, Subject
from ispo_patches.evaluation.scoring import mean_scores, score_benchmarks
from ispo_patches.evaluation.seen import seen_by
from ispo_patches.evaluation.settings import READING, EvalSettings
from ispo_patches.support.files import sole_writer
from ispo_patches.support.hardware import detect_device
from ispo_patches.support.run_folder import locate_model, read_config
from ispo_patches.support.terminal import progress, say
from ispo_patches.tasks.templates import Prompter
from ispo_patches.tasks.types import Completion, Generator
from ispo_patches.tasks.verifier import Verifier, open_verifier
from ispo_patches.tasks.verifier.settings import VerifierSettings

EngineSource = Callable[..., AbstractContextManager[Generator]]
Loader = Callable[[EvalSettings, VerifierSettings, Mapping[str, Any] | None], list[Benchmark]]


def prepare_model(model: str, options: Mapping[str, Any]) -> None:
    """What comes before Ray."""
    from ispo_patches.stack.engines.download import fetch_weights
    from ispo_patches.stack.upstream.architectures import check_architecture

    check_architecture(model, detect_device(), options["dtype"], "--dtype", options.get("trust_remote_code", False))
    fetch_weights(model)


@contextmanager
def vllm_engines(model: str, **options: Any) -> Iterator[Generator]:
    from ispo_patches.stack.engines.generator import standalone_engines

    prepare_model(model, options)
    say(f"Starting vLLM; its output goes to {options['log_dir']}")
    ours = signal.getsignal(signal.SIGTERM)
    with standalone_engines(model, **options) as engines:
        signal.signal(signal.SIGTERM, ours)  # Ray has put in its own, which aborts the process
        yield engines


def evaluate_model(
    model: str,
    settings: EvalSettings,
    output: Path,
    engines: EngineSource = vllm_engines,
    *,
    load: Loader = protocol.benchmarks_of,
    greedy: bool = True,
) -> Results:
    """`model` is a hub id, a model's folder or a run's. `engines` is called only if there is something to generate."""
    model, run_folder = locate_model(model)
    folder = EvalFolder(output)
    original = folder.original()
    source = settings.settings_from or run_folder
    inherited = protocol.inherited_settings(source, model, settings.trust_remote_code)
    inherited = protocol.as_source(inherited, settings.source)
    settings = protocol.with_prompt_parts(settings, inherited.flags)
    agent = protocol.agent_of(settings, inherited)
    rewards = grading.verifier_settings(settings, inherited, original, agent)
    setup = protocol.prompt_setup(model, settings, inherited.flags, agent, rewards.task)
    benchmarks = load(settings, rewards, original)
    grading.check_benchmarks(benchmarks, settings, rewards)
    if agent:
        for benchmark in benchmarks:
            agent.check_columns(benchmark.name, benchmark.problems)
    sampling = settings.model_dump(include={"samples", "temperature", "top_p", "seed"})
    max_overlong = 1 if original else settings.max_overlong
    questions = plan_questions(
        benchmarks, setup.prompter, setup.limits, **sampling, max_overlong=max_overlong, flags=""
    )
    questions = [question for question in questions if greedy or not question.greedy]

    subject = Subject(path=model, fingerprint=fingerprints.of_model(model))
    run = describe_run(run_folder, read_config(run_folder), Path(model)) if run_folder else None
    seen = seen_by(Path(model))
    engine_record = _engine_record(settings)
    record = setup.record | grading.verifier_record(rewards) | engine_record
    record |= sampling if settings.samples else {"samples": 0}
    data = {f"benchmark {benchmark.name}": benchmark.fingerprint for benchmark in benchmarks}

    with sole_writer(output), open_verifier(rewards) as verifier:
        folder.claim({"model weights": subject.fingerprint, **data, **record}, benchmarks)
        say(
            f"{model}: template {record['template']}, up to {record['max_new_tokens']} tokens, {record['dtype']}, "
            f"verifier {record['verifier']}" + (f" (with the settings of {source})" if source else "")
        )
        responses = _recovered(folder, questions, setup.prompter, rewards)
        done = {response.request for response in responses}
        if left := [question for question in questions if question.key not in done]:
            if responses:
                say(f"Continuing after {len(responses)} responses")
            options = settings.model_dump(include={"num_engines", "gpu_memory_utilization", "trust_remote_code"})
            options |= {name: engine_record[name] for name in ("dtype", "tensor_parallel_size")}
            with engines(model, max_len=setup.limits.max_len, log_dir=output / "logs", **options) as generator:
                _generate(left, setup, generator, verifier, folder, responses)
        scored = score_benchmarks(benchmarks, responses, verifier)
        for benchmark in benchmarks:
            result = scored[benchmark.name]
            result.too_long = result.unanswered  # every prompt that fits has been answered
            result.trained_on, result.chosen_on = (
                seen.trained_on(benchmark.problems),
                seen.chosen_on(benchmark.problems),
            )
        results = Results(
            model=subject,
            responses=None,
            run=run,
            settings=record,
            reading=settings.model_dump(include=READING, exclude_defaults=True),
            versions=versions("vllm", "transformers") | grading.verifier_versions(rewards),
            mean=Estimates(scores=mean_scores(scored)),
            benchmarks=scored,
        )
        folder.finish(results, responses)
    return results


def _recovered(
    folder: EvalFolder, questions: Sequence[Question], prompter: Prompter, rewards: VerifierSettings
) -> list[Response]:
    """A request on which a reward timed out is made again, since rewards may read token ids, which aren't stored."""
    stored = folder.recover({question.key: question.request.samples for question in questions})
    over_limit = {each.request for each in stored if each.over_limit}
    responses = [each for each in stored if each.request not in over_limit]
    blank = {
        question.key: prompter.attempt(question.problem, question.prompt, Completion([], False))
        for question in questions
        if responses
    }
    attempts = [replace(blank[each.request], response=each.response, query=None) for each in responses]
    return grading.graded_again(responses, attempts, rewards)


def _engine_record(settings: EvalSettings) -> dict[str, Any]:
    """These change the rounding, and so now and then a token."""
    device = detect_device()
    dtype = settings.dtype or ("fp32" if device == "cpu" else "bf16")
    return {"device": device, "dtype": dtype, "tensor_parallel_size": settings.tensor_parallel_size}


def _generate(
    questions: Sequence[Question],
    setup: protocol.PromptSetup,
    generator: Generator,
    verifier: Verifier,
    folder: EvalFolder,
    responses: list[Response],
) -> None:
    with progress(
        "Responses", len(responses) + sum(question.request.samples for question in questions), len(responses)
    ) as update:
        for graded in ask_questions(questions, setup.prompter, generator, verifier, setup.player):
            folder.append(graded)
            responses += graded
            update(len(responses))
