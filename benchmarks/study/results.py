"""A study's results, the verdicts drawn from them, and their files."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from arrival_mhe.base.checks import one_of
from arrival_mhe.base.output import PathLike, replacing
from arrival_mhe.files.output import as_text
from arrival_mhe.files.text import decoded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
SUFFICIENT = 1.1  # times the FIE's error
PLOTS = ("horizon", "divergence", "time")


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
class Study:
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
        return min(stable, key=lambda c: (c.horizon if self._suffices(c) else math.inf, c.rmse), default=None)

    @property
    def recommendation(self) -> str:
        if (best := self.best) is None:
            return (
                "Every updater diverges at the longest window tested. Try longer ones, and check the model."
            )
        figures = f"its {self.metric} is {best.rmse:.3g}, against {self.cell('FIE').rmse:.3g} for the FIE"
        advice = f'arrival="{best.name}" with horizon={best.horizon}: {figures}.'
        return (
            f"Use {advice}"
            if self._suffices(best)
            else f"No window tested is sufficient. The best is {advice}"
        )

    def __repr__(self) -> str:
        from arrival_mhe.benchmarks.study.report import as_plain_text

        return as_plain_text(self)

    def to_frame(self) -> pd.DataFrame:
        """A row for each cell."""
        return pd.DataFrame(self.cells).astype({"horizon": "Int64"})

    def plot(self, kind: str = "horizon") -> "Figure":
        """Error against "horizon", the "divergence" map, or error against "time" a step."""
        from arrival_mhe.benchmarks.study import plots

        return getattr(plots, one_of(kind, PLOTS, "plot"))(self)  # type: ignore[no-any-return]

    def to_csv(self, path: PathLike) -> None:
        frame = self.to_frame().assign(first_seed=self.seeds[0], trials=len(self.seeds), format=FORMAT)
        frame["versions"] = "; ".join(f"{name} {version}" for name, version in self.versions.items())
        with replacing(path) as draft:
            frame.assign(name=frame["name"].map(as_text)).to_csv(draft, index=False, lineterminator="\n")

    def to_json(self, path: PathLike) -> None:
        """The whole study, which `load` reads back. JSON has no infinity, so that is the string "inf"."""
        cells = [
            {
                k: str(v) if isinstance(v, float) and not math.isfinite(v) else v
                for k, v in c._asdict().items()
            }
            for c in self.cells
        ]
        verdicts = {
            name: {"stable": self.shortest_stable(name), "sufficient": self.shortest_sufficient(name)}
            for name in self.updaters
        }
        content = {"format": FORMAT, **asdict(self), "cells": cells, "shortest": verdicts}
        with replacing(path) as draft:
            draft.write_text(json.dumps(content | {"recommendation": self.recommendation}, indent=1) + "\n")

    def save(self, folder: PathLike) -> None:
        """Write study.csv, study.json and the three plots."""
        import matplotlib.pyplot as plt

        Path(folder).mkdir(parents=True, exist_ok=True)
        self.to_json(Path(folder, "study.json"))
        self.to_csv(Path(folder, "study.csv"))
        for kind in PLOTS:
            with replacing(Path(folder, f"{kind}.png")) as draft:
                (figure := self.plot(kind)).savefig(draft, dpi=110)
            plt.close(figure)

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """From a study.json, or the folder that holds one."""
        file = Path(path, "study.json") if Path(path).is_dir() else Path(path)
        try:
            content = json.loads(decoded(file.read_bytes()))
            if content["format"] == FORMAT:
                cells = [
                    Cell(c["name"], c["horizon"], *(float(c[k]) for k in Cell._fields[2:-1]), c["failure"])  # type: ignore[call-arg,arg-type]
                    for c in content["cells"]
                ]
                seeds = [int(seed) for seed in content["seeds"]]
                study = cls(
                    content["name"], content["metric"], seeds, cells, content["settings"], content["versions"]
                )
                if not (
                    seeds and study.updaters and {"options", "divergence", "tuned"} <= study.settings.keys()
                ):
                    raise ValueError("it is incomplete")
                return study
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{file} is no study.json, or is damaged ({error!r}); write it again") from None
        raise ValueError(f"{file} has format {content['format']!r}, and this release reads {FORMAT}; upgrade")
