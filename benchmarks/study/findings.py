"""A study's figures, and the verdicts drawn from them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from arrival_mhe.base.checks import one_of

SUFFICIENT = 1.1  # times the FIE's error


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
        shortest = None
        for cell in reversed(self.row(name)):
            if cell.divergence_rate:
                break
            shortest = cell.horizon
        return shortest

    def shortest_sufficient(self, name: str) -> int | None:
        """The shortest horizon with no divergence and at most 1.1 times the FIE's error."""
        return next((cell.horizon for cell in self.row(name) if self._suffices(cell)), None)

    def _suffices(self, cell: Cell) -> bool:
        return not cell.divergence_rate and cell.rmse <= SUFFICIENT * self.cell("FIE").rmse

    @property
    def best(self) -> Cell | None:
        """Of the stable cells, the shortest sufficient one, or else the most accurate."""
        stable = [
            cell
            for name in self.updaters
            if (shortest := self.shortest_stable(name)) is not None
            for cell in self.row(name)[self.horizons.index(shortest) :]
        ]
        return min(stable, key=self._rank, default=None)

    def _rank(self, cell: Cell) -> tuple[float | None, float]:
        return cell.horizon if self._suffices(cell) else math.inf, cell.rmse

    @property
    def recommendation(self) -> str:
        if (best := self.best) is None:
            return (
                "Every updater diverges at the longest window tested. Try longer ones, and check the model."
            )
        figures = f"its {self.metric} is {best.rmse:.3g}, against {self.cell('FIE').rmse:.3g} for the FIE"
        advice = f'arrival="{best.name}" with horizon={best.horizon}: {figures}.'
        if self._suffices(best):
            return f"Use {advice}"
        return f"No window tested is sufficient. The best is {advice}"
