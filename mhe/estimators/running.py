"""A record's rows, taken one after the other."""

from collections.abc import Callable
from typing import NamedTuple

from arrival_mhe.base import sampling
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.errors import interrupt_behind
from arrival_mhe.base.progress import counting
from arrival_mhe.base.records import Record
from arrival_mhe.estimators.session import Session
from arrival_mhe.results.collecting import fill_row
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.results.predictions import Predictions
from arrival_mhe.results.run import Run
from arrival_mhe.window.journal import Journal
from arrival_mhe.window.staging import Staging


class Feed(NamedTuple):
    record: Record
    times: Array | None  # in the unit of dt
    step_row: Callable[[int], Estimate]
    is_ordinary: bool  # whether the session may take many rows at once, without `step_row`


def step_through(session: Session, staging: Staging, feed: Feed, run: Run, progress: bool | None) -> None:
    """Fill the run. An error gets the rows that were done, as its attribute `run`."""
    before = session.samples
    session.journal = journal = Journal(staging)
    samples: list[int] = []  # the number of each row's
    try:
        with counting(len(run), "Estimating", progress) as report:
            while len(samples) < len(run):
                samples += _take_rows(session, journal, feed, run, len(samples))
                report(len(samples))
        run.predictions = Predictions.of(journal.history(), samples)
        if feed.times is not None:
            sampling.warn_of_gaps(staging.model, feed.times, session.samples - before)
    except BaseException as caught:
        error = (isinstance(caught, SystemError) and interrupt_behind(caught)) or caught
        if len(samples) < len(run):
            error.add_note(f"This happened at row {len(samples)} of the record.")
        vars(error)["run"] = run.rows(slice(len(samples)))
        raise error from error.__cause__
    finally:
        session.journal = None


def _take_rows(session: Session, journal: Journal, feed: Feed, run: Run, first: int) -> list[int]:
    """One or more. Return the numbers of their samples. The journal must see the first row alone."""
    if first and feed.is_ordinary and (taken := session.step_many(feed.record, feed.times, run, first)):
        return list(range(session.samples - taken, session.samples))
    estimate = feed.step_row(first)
    fill_row(run, first, estimate)
    return [estimate.note_in(journal)]
