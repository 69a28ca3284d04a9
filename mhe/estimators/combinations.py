"""The options of `MHE` that do not work together."""

from typing import NamedTuple

from arrival_mhe.terms.constraints import Rows


class Options(NamedTuple):
    """Whether each is in use."""

    mean: bool
    loss: bool
    convex_constraints: bool
    advanced_step: bool
    ipopt: bool
    whole_record: bool


def check_together(options: Options, rows: Rows, ny: int) -> None:
    has_laws = rows.laws is not None
    _at_most_one(
        {
            "a noise law" if has_laws else "estimate='mean'": options.mean,
            "convex_constraints": options.convex_constraints,
            "advanced_step": options.advanced_step,
        }
    )
    _at_most_one({"a noise law": has_laws, "estimate='mode'": not options.mean})
    _at_most_one({"a noise law": has_laws, "solver='ipopt'": options.ipopt, "loss": options.loss})
    _at_most_one({"w_law='learn'": rows.learns, "horizon=None": options.whole_record})
    _at_most_one({"loss": options.loss, "a bound on v": bool(rows.E[:, -ny:].any())})
    _at_most_one({"a Constraint on u": rows.uses_input, "advanced_step": options.advanced_step})


def _at_most_one(options: dict[str, bool]) -> None:
    chosen = [name for name, is_used in options.items() if is_used]
    if len(chosen) > 1:
        raise ValueError(f"{chosen[0]} does not work together with {chosen[1]}; leave out one of them")
