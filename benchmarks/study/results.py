"""A study's results as the user gets them: printed, plotted, saved and loaded."""

import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from arrival_mhe.base.checks import one_of
from arrival_mhe.base.output import PathLike, replacing
from arrival_mhe.benchmarks.study.findings import Cell, Findings
from arrival_mhe.files.output import as_text
from arrival_mhe.files.text import decoded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 2  # format 1 lacks the fields of a cell from `coverage` on
PLOTS = ("horizon", "divergence", "time")


@dataclass(frozen=True, repr=False)
class Study(Findings):
    """The findings of a horizon study, with their tables, plots and files."""

    def __repr__(self) -> str:
        from arrival_mhe.benchmarks.study.report import as_plain_text

        return as_plain_text(self)

    def to_frame(self) -> pd.DataFrame:
        """A row for each cell. A log with several channels adds a column for each one's error."""
        frame = pd.DataFrame(self.cells).drop(columns="by_channel")
        frame = frame.astype(
            {"horizon": "Int64", "coverage": float, "reported_std": float, "is_worse": "boolean"}
        )
        for i, channel in enumerate(self.channels):
            frame[f"rmse_{channel}"] = [cell.by_channel[i] for cell in self.cells]
        return frame

    def plot(self, kind: str = "horizon") -> "Figure":
        """Error against "horizon", the windows free of "divergence", or the "time" of a sufficient step."""
        from arrival_mhe.benchmarks.study import plots

        draw = {"horizon": plots.horizon, "divergence": plots.divergence, "time": plots.time}
        return draw[one_of(kind, PLOTS, "plot")](self)

    def to_csv(self, path: PathLike) -> None:
        frame = self.to_frame().assign(first_seed=self.seeds[0], trials=len(self.seeds), format=FORMAT)
        frame["versions"] = "; ".join(f"{name} {version}" for name, version in self.versions.items())
        with replacing(path) as draft:
            frame.assign(name=frame["name"].map(as_text)).to_csv(draft, index=False, lineterminator="\n")

    def to_json(self, path: PathLike) -> None:
        """The whole study, which `load` reads back. JSON has no infinity, so that is the string "inf"."""
        cells = [_stored(cell) for cell in self.cells]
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
            figure = self.plot(kind)
            with replacing(Path(folder, f"{kind}.png")) as draft:
                figure.savefig(draft, dpi=110)
            plt.close(figure)

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """From a study.json, or the folder that holds one."""
        file = Path(path, "study.json") if Path(path).is_dir() else Path(path)
        try:
            content = json.loads(decoded(file.read_bytes()))
            if content["format"] in range(1, FORMAT + 1):
                return cls._from_content(content)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{file} is no study.json, or is damaged ({error!r}); write it again") from None
        raise ValueError(
            f"{file} has format {content['format']!r}, and this release reads up to {FORMAT}; upgrade"
        )

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> "Study":
        study = cls(
            cells=[_restored(cell) for cell in content["cells"]],
            seeds=[int(seed) for seed in content["seeds"]],
            name=content["name"],
            metric=content["metric"],
            settings=content["settings"],
            versions=content["versions"],
        )
        if not (
            study.seeds and study.updaters and {"options", "divergence", "tuned"} <= study.settings.keys()
        ):
            raise ValueError("it is incomplete")
        return study


def _stored(cell: Cell) -> dict[str, object]:
    return {field: _as_json(value) for field, value in cell._asdict().items()}


def _as_json(value: object) -> object:
    if isinstance(value, tuple):
        return [_as_json(entry) for entry in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _float_or_none(value: float | str | None) -> float | None:
    return None if value is None else float(value)


def _restored(stored: dict[str, Any]) -> Cell:
    return Cell(
        name=stored["name"],
        horizon=stored["horizon"],
        rmse=float(stored["rmse"]),
        low=float(stored["low"]),
        high=float(stored["high"]),
        fie_distance=float(stored["fie_distance"]),
        divergence_rate=float(stored["divergence_rate"]),
        seconds_per_step=float(stored["seconds_per_step"]),
        failure=stored["failure"],
        coverage=_float_or_none(stored.get("coverage")),
        reported_std=_float_or_none(stored.get("reported_std")),
        is_worse=stored.get("is_worse"),
        by_channel=tuple(map(float, stored.get("by_channel", ()))),
    )
