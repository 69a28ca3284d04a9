"""A study's figures, and the verdicts drawn from them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from arrival_mhe.base.checks import one_of
from arrival_mhe.benchmarks.plant import LAW, LEARN

FIE, LIMIT, PARTICLES = "FIE", "Bayes limit", "particle filter"  # baselines
SUFFICIENT = 1.1  # times the FIE's error
# Times the least error on a log. However sure so small a gain is, it is worth no longer window.
NEGLIGIBLE = 1.01
_DEFAULT_UPDATER = "moments"


class Cell(NamedTuple):
    """One estimator over all trials. A baseline has no horizon. A failed trial makes the RMSE infinite."""

    name: str
    horizon: int | None
    rmse: float
    low: float  # the 95% bootstrap interval
    high: float
    fie_distance: float
    divergence_rate: float
    seconds_per_step: float
    failure: str = ""  # the first error that a trial raised
    # A file of format 1 has none of the following, and a log has no truth for the first two.
    coverage: float | None = None  # how often a true state lies within the estimate's ±2σ
    reported_std: float | None = None  # the root of the mean trace of P, which would ideally equal the RMSE
    is_worse: bool | None = None  # than the most accurate updater, by more than chance explains
    by_channel: tuple[float, ...] = ()  # the RMS errors, each in its own unit


def stable_cells(row: list[Cell]) -> list[Cell]:
    """Those with no divergence at their horizon or at any longer one."""
    diverged = [i for i, cell in enumerate(row) if cell.divergence_rate]
    return row[diverged[-1] + 1 :] if diverged else row


def contenders_for_best(cells: list[Cell]) -> list[Cell]:
    """The updaters' stable cells. An estimator with a law knows more than they do, so it counts only if alone."""
    names = dict.fromkeys(cell.name for cell in cells if cell.horizon is not None)
    rivals = [name for name in names if name not in (LAW, LEARN)] or names
    return [cell for name in rivals for cell in stable_cells([cell for cell in cells if cell.name == name])]


@dataclass(frozen=True, repr=False)
class Findings:
    """What the tables and plots show. `Study` adds those, and the files."""

    name: str
    metric: str
    seeds: list[int]
    cells: list[Cell]
    settings: dict[str, Any]
    versions: dict[str, str]

    @property
    def updaters(self) -> list[str]:
        return list(dict.fromkeys(cell.name for cell in self.cells if cell.horizon is not None))

    @property
    def baselines(self) -> list[str]:
        return [cell.name for cell in self.cells if cell.horizon is None]

    @property
    def horizons(self) -> list[int]:
        return sorted({cell.horizon for cell in self.cells if cell.horizon is not None})

    @property
    def limit(self) -> Cell | None:
        """The baseline that stands for the best possible estimate, where the true law is known.

        Particles lose their way among many states, so their filter counts only if no other is clearly better.
        """
        if LIMIT in self.baselines:
            return self.cell(LIMIT)
        enough = SUFFICIENT * min(cell.rmse for cell in self.cells)
        return next((cell for cell in self.cells if cell.name == PARTICLES and cell.rmse <= enough), None)

    @property
    def ranks_a_log(self) -> bool:
        """Whether windows are measured against the best one, and not against the FIE."""
        return "channels" in self.settings

    @property
    def channels(self) -> dict[str, float]:
        """For a log with several channels, what each one's errors were divided by."""
        channels = self.settings.get("channels", {"names": []})
        return dict(zip(channels["names"], channels["scales"], strict=True)) if channels["names"][1:] else {}

    def cell(self, name: str, horizon: int | None = None) -> Cell:
        for cell in self.row(name):
            if cell.horizon == horizon:
                return cell
        raise ValueError(
            f"{name} has the horizons {[cell.horizon for cell in self.row(name)]}; got {horizon}"
        )

    def row(self, name: str) -> list[Cell]:
        one_of(name, self.updaters + self.baselines, "estimator")
        return [cell for cell in self.cells if cell.name == name]

    def shortest_stable(self, name: str) -> int | None:
        """The shortest horizon with no divergence there or at any longer one that was tested."""
        return next((cell.horizon for cell in stable_cells(self.row(name))), None)

    def shortest_sufficient(self, name: str) -> int | None:
        """The shortest horizon that `suffices`."""
        return next((cell.horizon for cell in self.row(name) if self.suffices(cell)), None)

    def suffices(self, cell: Cell) -> bool:
        """No divergence, and at most 1.1 times the FIE's error. On a log: as good as the most accurate."""
        if cell.divergence_rate:
            return False
        if not self.ranks_a_log:
            return cell.rmse <= SUFFICIENT * self.cell(FIE).rmse
        if (least := self.most_accurate) is None:
            return False
        # An erratic estimator is hard to prove worse, but it is no tie if it trails one that surely is.
        negligible = NEGLIGIBLE * least.rmse
        rivals = [*contenders_for_best(self.cells), cell]
        surely_worse = [rival.rmse for rival in rivals if rival.is_worse and rival.rmse > negligible]
        return cell.rmse <= negligible or cell.rmse < min([SUFFICIENT * least.rmse, *surely_worse])

    @property
    def most_accurate(self) -> Cell | None:
        return min(contenders_for_best(self.cells), key=lambda cell: cell.rmse, default=None)

    @property
    def best(self) -> Cell | None:
        """Of the updaters' stable cells, the shortest sufficient one, or else the most accurate."""
        return min(contenders_for_best(self.cells), key=self._rank, default=None)

    def _rank(self, cell: Cell) -> tuple[float | None, bool, float]:
        """On a log all sufficient cells are a tie, which is no reason to leave the default updater."""
        if not self.suffices(cell):
            return math.inf, True, cell.rmse
        return cell.horizon, self.ranks_a_log and cell.name != _DEFAULT_UPDATER, cell.rmse

    @property
    def recommendation(self) -> str:
        if (best := self.best) is None:
            return (
                "Every updater diverges at the longest window tested. Try longer ones, and check the model."
            )
        advice = f"{_as_arguments(best)}: its {self.metric} is {best.rmse:.3g}{self._comparison(best)}."
        verdict = (
            f"Use {advice}"
            if self.suffices(best)
            else f"No window tested is sufficient. The best is {advice}"
        )
        return "\n".join([verdict, *self._gains_from_laws(best)])

    def _comparison(self, best: Cell) -> str:
        least = self.most_accurate
        if least is None or not self.ranks_a_log:
            limit = f" and {self.limit.rmse:.3g} for the {self.limit.name}" if self.limit else ""
            return f", against {self.cell(FIE).rmse:.3g} for the FIE{limit}"
        if least == best:
            return ", the least of any updater"
        tie = f"within {NEGLIGIBLE - 1:.0%}" if best.is_worse else "within noise"
        return f", which is {tie} of the least ({least.rmse:.3g}, by {least.name} at N = {least.horizon})"

    def _gains_from_laws(self, best: Cell) -> list[str]:
        gains = []
        for name in LAW, LEARN:
            if name != best.name and name in self.updaters and (cells := stable_cells(self.row(name))):
                enough = SUFFICIENT * min(cell.rmse for cell in cells)
                shortest = next(cell for cell in cells if cell.rmse <= enough)
                gains.append(f"Giving {_as_arguments(shortest)} makes it {shortest.rmse:.3g}.")
        return gains


def _as_arguments(cell: Cell) -> str:
    choices = {LAW: "the noises' laws (w_law, v_law)", LEARN: 'w_law="learn"'}
    choice = choices.get(cell.name, f'arrival="{cell.name}"')
    return f"{choice} with horizon={cell.horizon}"
