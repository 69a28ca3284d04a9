"""A study's tasks on any executor, and the journal from which an interrupted study resumes."""

import hashlib
import json
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np

from arrival_mhe import __version__
from arrival_mhe.base.checks import whole
from arrival_mhe.base.progress import compile_notice, progress_bar
from arrival_mhe.benchmarks.noises import stated
from arrival_mhe.benchmarks.plant import LAW_OPTIONS, Plant
from arrival_mhe.benchmarks.study.trial import FAILURES, Job, Score
from arrival_mhe.models.base import Model

JOURNAL = "unfinished.jsonl"
_SMALL = 20_000  # steps of a linear estimator; fewer take less time than starting processes
_REHEARSED = 3  # samples, which take a window of one through its first slide
_IDENTIFYING_DRAWS = 1000
_Result = TypeVar("_Result")


class Task(NamedTuple):
    """One estimator on one trial."""

    name: str
    seed: int


class _Worker(threading.local):
    """A worker keeps its job from task to task, so that the model is unpacked and traced once."""

    packed = b""
    job: Job


_worker = _Worker()


@contextmanager
def pool(executor: Any, workers: int | None, steps: float) -> Iterator[Executor | None]:
    """The executor to use, or None to work in this process."""
    if executor is not None:
        if workers is not None:
            raise ValueError("an executor or scheduler has its own workers; leave out workers")
        if not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask client; got {executor!r}"
            )
        yield executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        return
    import loky  # its workers need no `if __name__ == "__main__"` in the user's script

    if workers is None:
        count = loky.cpu_count() if steps > _SMALL else 1
    else:
        count = whole(workers, "workers", 1)
    one_thread = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    yield None if count == 1 else loky.get_reusable_executor(count, env=one_thread, timeout=30)


def score_all(
    job: Job,
    names: Sequence[str],
    seeds: Sequence[int],
    executor: Executor | None,
    folder: Path | None,
    label: str | None,
) -> dict[tuple[str, int], list[Score]]:
    """Every name on every seed. `label` goes on the progress bar, and None hides it."""
    identity = _rehearse(job, seeds[0])
    tasks = [Task(name, seed) for seed in seeds for name in names]
    keys = {task: _journal_key(identity, job, task) for task in tasks}
    known = _read_journal(folder / JOURNAL) if folder else {}
    done: dict[tuple[str, int], list[Score]] = {
        task: known[key] for task, key in keys.items() if key in known
    }
    left = [task for task in keys if task not in done]
    needed = list(dict.fromkeys(task.seed for task in left))
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(label is not None))
        line = bar.add_task(label or "", total=len(keys) + len(needed), completed=len(done))
        journal = folder and stack.enter_context((folder / JOURNAL).open("a", encoding="utf-8"))
        references = {}
        for i, reference in _results(executor, job, Job.reference, [(seed,) for seed in needed]):
            references[needed[i]] = reference
            bar.advance(line)
        arguments = [(task.name, task.seed, references[task.seed]) for task in left]
        for i, scores in _results(executor, job, Job.scores, arguments):
            done[left[i]] = scores
            if journal:
                print("\n" + json.dumps([keys[left[i]], scores]), end="", file=journal, flush=True)
            bar.advance(line)
    return done


def _journal_key(identity: bytes, job: Job, task: Task) -> str:
    described = cloudpickle.dumps((task.name, task.seed, job.updaters.get(task.name)))
    return hashlib.sha256(identity + described).hexdigest()


def _rehearse(job: Job, seed: int) -> bytes:
    """Raise a bad option now, compile once for all workers, and return what identifies the data and model."""
    subject = job.subject
    trial = subject.trial(seed)
    for updaters in job.updaters.values():
        mhe = subject.estimator(next(iter(updaters.values())), 1, **job.options)
        with suppress(*FAILURES), np.errstate(all="ignore"):
            mhe.run(trial.Y[:_REHEARSED], trial.U[:_REHEARSED], covariance=False, progress=False)
    arrays = [np.asarray(part, float).tobytes() for part in [*trial, *subject.model.signature()]]
    particles = subject.particles if isinstance(subject, Plant) else 0
    options = [_identified(given, subject.model) for given in (subject.options, job.options)]
    settings = subject.settling, subject.reference_horizon, particles
    return hashlib.sha256(cloudpickle.dumps((__version__, arrays, settings, options))).digest()


def _identified(options: dict[str, Any], model: Model) -> dict[str, Any]:
    """With seeded draws in place of each law, whose pickle differs from run to run."""
    identified = dict(options)
    for name in LAW_OPTIONS:
        laws, learns = stated(model, name, options.get(name))
        identified[name] = learns, [law and law.rvs(_IDENTIFYING_DRAWS, 0).tobytes() for law in laws]
    return identified


def _read_journal(path: Path) -> dict[str, list[Score]]:
    if not path.exists():
        return {}
    known = {}
    for line in path.read_text(encoding="utf-8", errors="replace").splitlines():
        with suppress(ValueError, TypeError):  # a line that was cut short is worked out again
            key, scores = json.loads(line)
            known[key] = [Score(*score) for score in scores]
    return known


def _results(
    executor: Executor | None, job: Job, method: Callable[..., _Result], tasks: Sequence[tuple[object, ...]]
) -> Iterator[tuple[int, _Result]]:
    """Each task's position and result, as they finish."""
    if executor is None:
        yield from enumerate(method(job, *task) for task in tasks)
        return
    packed = cloudpickle.dumps(job)  # the standard pickle cannot carry a lambda or a notebook's class
    futures = {executor.submit(_work, packed, method, task): i for i, task in enumerate(tasks)}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


def _work(packed: bytes, method: Callable[..., _Result], task: tuple[object, ...]) -> _Result:
    compile_notice.given = True  # it would break into the progress bar
    if _worker.packed != packed:
        _worker.job = cloudpickle.loads(packed)
        _worker.packed = packed
    return method(_worker.job, *task)
