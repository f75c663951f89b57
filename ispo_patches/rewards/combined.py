"""Any number of rewards as one verifier. They all work at once, on an event loop in a thread of its own."""

import asyncio
import itertools
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future, as_completed
from functools import partial
from typing import Any

from ispo_patches.errors import RewardError, UserError
from ispo_patches.rewards.base import Progress, Reward
from ispo_patches.rewards.function import FunctionReward
from ispo_patches.rewards.scores import RewardScore
from ispo_patches.rewards.shipped import RULES, Accuracy, EpisodeReward, RuleReward, ShippedSpan
from ispo_patches.rewards.verdicts import ungraded, verdict_of
from ispo_patches.support.pool import LimitError
from ispo_patches.tasks.types import Attempt, Label, Verdict
from ispo_patches.tasks.verifier.base import Verifier
from ispo_patches.tasks.verifier.reward_specs import EPISODE, SPAN, RewardSpec
from ispo_patches.tasks.verifier.settings import VerifierSettings

# So many answers in a row may go ungraded: before a reward has scored any, and afterwards.
_UNGRADED_AT_FIRST, _UNGRADED_LATER = 16, 64
_FIXES = {
    "timeout": "raise the option `timeout`",
    "memory": "raise the option `memory_mb`",
    "no_score": "choose a judge that ends with `Score: N`, or raise its `max_tokens`",
    "sandbox": "see what `ispo doctor` says of the sandbox, and whether the machine is out of memory",
    "untestable": "use tests that pass only plain data and functions to the program",
}


class CombinedRewards(Verifier):
    def __init__(self, settings: VerifierSettings) -> None:
        if settings.extraction != "default" and settings.builtin_off:
            raise UserError(
                f"the extraction `{settings.extraction}` is for the built-in verifier, which these rewards replace; "
                "leave it at `default`, or add the reward `accuracy`"
            )
        self._settings, self._sources = settings, settings.sources()
        self._rewards = [_open(source, settings) for source in filter(None, (*self._sources, settings.span_source()))]
        # Answers are counted as they come in, since those that take too long all end last.
        self._asked = dict.fromkeys(self._rewards, 0)
        self._needs_score_by = dict.fromkeys(self._rewards, _UNGRADED_AT_FIRST)
        self._progress = Progress()
        self._failure: BaseException | None = None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="rewards", daemon=True)
        self._thread.start()

    @property
    def deciding(self) -> Verifier:
        return first.verifier if isinstance(first := self._rewards[0], Accuracy) else self

    def check(self) -> None:
        for reward in self._rewards:
            reward.check()

    def check_columns(self, data: str, rows: Iterable[Mapping[str, Any]]) -> None:
        rows = list(rows)
        columns = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
        for reward in self._rewards:
            reward.check_columns(data, columns)
            reward.check_rows(data, rows)

    def at_step(self, done: int, steps: int) -> None:
        self._progress = Progress(done, steps)

    def unparsable(self, labels: Sequence[Label]) -> list[int]:
        return next((each.verifier.unparsable(labels) for each in self._rewards if isinstance(each, Accuracy)), [])

    def submit(self, attempt: Attempt) -> Future[Verdict]:
        return self.submit_group([attempt])[0]

    def submit_group(self, attempts: Sequence[Attempt]) -> list[Future[Verdict]]:
        if self._loop.is_closed():
            raise RewardError("the verifier was closed")
        futures: list[Future[Verdict]] = [Future() for _ in attempts]
        for future in futures:
            future.set_running_or_notify_cancel()
        if attempts:
            group = asyncio.run_coroutine_threadsafe(self._verdicts(list(attempts), self._progress), self._loop)
            group.add_done_callback(partial(self._deal, futures))
        return futures

    def grade(self, attempts: Iterable[Attempt]) -> list[Verdict]:
        """Neighbours with the same problem are a group."""
        groups = itertools.groupby(attempts, lambda each: (each.prompt, each.problem, each.label))
        futures = [future for _, group in groups for future in self.submit_group(list(group))]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]

    def _deal(self, futures: Sequence[Future[Verdict]], group: Future[list[Verdict]]) -> None:
        error = self._failure if group.cancelled() else group.exception()
        for position, future in enumerate(futures):
            future.set_exception(error) if error else future.set_result(group.result()[position])

    async def _verdicts(self, attempts: Sequence[Attempt], progress: Progress) -> list[Verdict]:
        if self._failure:
            raise self._failure
        try:
            by_reward = await asyncio.gather(*(self._scores(reward, attempts, progress) for reward in self._rewards))
        except Exception as error:
            raise self._fail(error) from None
        verdicts = []
        for attempt, *results in zip(attempts, *by_reward, strict=True):
            if limits := [each for each in results if isinstance(each, str)]:
                verdicts.append(ungraded(attempt, self._sources, limits[0]))
            else:
                verdicts.append(verdict_of(attempt, self._sources, results, self._settings))
        return verdicts

    async def _scores(self, reward: Reward, attempts: Sequence[Attempt], progress: Progress) -> list[RewardScore | str]:
        calls = [attempts] if await reward.takes_batches() else [[attempt] for attempt in attempts]
        return list(
            itertools.chain(*await asyncio.gather(*(self._try_twice(reward, each, progress) for each in calls)))
        )

    async def _try_twice(
        self, reward: Reward, attempts: Sequence[Attempt], progress: Progress
    ) -> Sequence[RewardScore | str]:
        """For each attempt its score, or the limit that the reward went over."""
        self._asked[reward] = number = self._asked[reward] + len(attempts)
        for again in (False, True):
            try:
                scores = await reward.score(attempts, progress, again)
            except LimitError as limit:
                reason = str(limit)
            else:
                self._needs_score_by[reward] = max(self._needs_score_by[reward], number + _UNGRADED_LATER)
                return scores
        if number >= self._needs_score_by[reward]:
            raise RewardError(
                f"{reward.source.title} left too many answers in a row ungraded ({reason}); "
                f"mend it, or {_FIXES[reason]}"
            )
        return [reason] * len(attempts)

    def _fail(self, error: BaseException) -> BaseException:
        """The first failure is the cause, and ends all other work."""
        if self._failure is None:
            self._failure = error
            _cancel_other_tasks()
        return self._failure

    def close(self) -> None:
        if self._loop.is_closed():
            return
        # Set first, so that no later failure cancels the shutdown.
        self._failure = self._failure or RewardError("the verifier was closed")
        asyncio.run_coroutine_threadsafe(self._shut_down(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _shut_down(self) -> None:
        await asyncio.gather(*_cancel_other_tasks(), return_exceptions=True)
        for reward in self._rewards:
            await reward.close()


def _cancel_other_tasks() -> set[asyncio.Task[Any]]:
    """The loop is the verifier's own: users' async code runs in other processes."""
    for task in (others := asyncio.all_tasks() - {asyncio.current_task()}):
        task.cancel()
    return others


def _open(source: RewardSpec, settings: VerifierSettings) -> Reward:
    if source.kind in ("file", "module"):
        return FunctionReward(source, settings)
    if source.name == SPAN:
        return ShippedSpan(source)
    if source.is_code:
        from ispo_patches.rewards.code.reward import Code

        return Code(source, settings)
    if source.is_builtin:
        return Accuracy(source, settings)
    if source.place == EPISODE:
        return EpisodeReward(source)
    if source.place in RULES:
        return RuleReward(source, settings.task)
    from ispo_patches.rewards.judge import Judge  # aiohttp is slow to import
    from ispo_patches.rewards.server import ServerReward

    return ServerReward(source, settings) if source.kind == "server" else Judge(source, settings)
