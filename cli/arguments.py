"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

PlantName = Annotated[
    str, typer.Argument(help="A built-in plant such as rao, leak or second-order, or a model file.")
]
Law = Annotated[
    str | None,
    typer.Option(help="The true noise: half-normal, exponential, uniform, sparse, gamma, lognormal or zero."),
]
LogFile = Annotated[Path | None, typer.Option(help="Score a model file on this log, not on simulations.")]
Updaters = Annotated[str | None, typer.Option(help="Names, with spaces or commas between them.")]
Horizons = Annotated[str | None, typer.Option(help="Whole numbers, with spaces or commas between them.")]
Workers = Annotated[int | None, typer.Option(help="Processes to use. By default, all cores.")]
_LISTS = ("--updaters", "--horizons", "--only", "--faults")


class ListCommand(TyperCommand):
    """Lets a list be written `--horizons 1 2 5`, `--horizons 1,2,5`, or by repeating its flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        others: list[str] = []
        lists: dict[str, list[str]] = {}
        open_list = None
        for word in args:
            flag, _, value = word.partition("=")
            if flag in _LISTS:
                open_list = lists.setdefault(flag, [])
                open_list.append(value)
            elif open_list is not None and not _ends_a_list(word):
                open_list.append(word)
            else:
                open_list = None
                others.append(word)
        joined = [f"{flag}={' '.join(entries)}" for flag, entries in lists.items()]
        return super().parse_args(ctx, others + joined)


def _ends_a_list(word: str) -> bool:
    """Another flag does, and so does a model file."""
    return word.startswith("--") or word.endswith((".toml", ".py"))


def words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def grid(updaters: str | None, horizons: str | None) -> dict[str, Any]:
    """The study's arguments for the lists that were given."""
    chosen: dict[str, Any] = {} if updaters is None else {"updaters": words(updaters)}
    if horizons is not None:
        if not all(word.isdecimal() for word in words(horizons)):
            raise ValueError(f"--horizons takes whole numbers, such as 1 2 5; got {horizons.strip()!r}")
        chosen["horizons"] = [int(word) for word in words(horizons)]
    return chosen
