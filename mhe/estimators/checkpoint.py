"""An estimator's state in a file: a zip of plain arrays, with no pickle."""

import hashlib
import json
import math
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.clock import Clock, Count, Mark
from arrival_mhe.base.output import PathLike, replacing
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.window.tape import State, Tape

FORMAT = 1


class Identity(NamedTuple):
    """What must be the same in the estimator that saves and the one that restores."""

    settings: dict[str, Any]
    numbers: dict[str, list[Any]]  # compared up to rounding, since another machine may restore


def write(path: PathLike, identity: Identity, state: State, clock: Clock, prepared: bool) -> None:
    first = max(state.start - 1, 0)
    header = {"format": FORMAT, "settings": identity.settings, "samples": state.samples}
    header |= _clock_entries(clock, state.samples)
    header |= {"start": state.start - first, "prepared": prepared}
    arrays: dict[str, Any] = {"prior/mean": state.prior.mean, "prior/root": state.prior.root}
    arrays |= {f"memory/{name}": value for name, value in state.prior.memory.items()}
    arrays |= {f"tape/{name}": column[first : state.stop] for name, column in vars(state.tape).items()}
    arrays |= {
        f"{name}/{i}": np.asarray(a, float)
        for name, parts in identity.numbers.items()
        for i, a in enumerate(parts)
    }
    if state.samples:
        header |= {"status": state.solution.status, "iterations": int(state.solution.iterations)}
        arrays |= {f"qp/{name}": value for name, value in state.qp._asdict().items()}
        arrays |= {f"solution/{name}": getattr(state.solution, name) for name in Solution._fields[:3]}
        arrays |= {
            f"state/{name}": value
            for name in State._fields[7:]
            if (value := getattr(state, name)) is not None
        }
    arrays = {name: np.asarray(value) for name, value in arrays.items()} | {
        "header": np.array(json.dumps(header))
    }
    if any(value.dtype.hasobject for value in arrays.values()):
        raise TypeError(
            "the updater keeps something other than arrays in Prior.memory, so it cannot be saved"
        )
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, digest=_digest(arrays), **arrays)


def read(path: PathLike, identity: Identity) -> tuple[State, Clock, bool]:
    arrays, header = _opened(path)

    def group(name: str) -> dict[str, Any]:
        return {key.partition("/")[2]: value for key, value in arrays.items() if key.startswith(f"{name}/")}

    remedy = "restore it into an estimator made with the same arguments"
    for name, parts in identity.numbers.items():
        if len(saved := group(name)) != len(parts) or not all(
            _close(saved[str(i)], a) for i, a in enumerate(parts)
        ):
            raise ValueError(f"{path} was saved by an estimator that differs in its {name}; {remedy}")
    for name, value in header["settings"].items():
        if value != identity.settings[name]:
            raise ValueError(
                f"{path} was saved with the {name} {value}, not {identity.settings[name]}; {remedy}"
            )
    tape, solved, rest = Tape(group("tape")), header["samples"] > 0, group("state")
    qp: Any = StagedQP(**group("qp")) if solved else None
    solution: Any = (
        Solution(**group("solution"), status=header["status"], iterations=header["iterations"])
        if solved
        else None
    )
    prior = Prior.from_root(**group("prior"), memory=group("memory"))
    extent = header["start"], len(tape.y), header["samples"]
    state = State(tape, *extent, prior, qp, solution, *(rest.get(name) for name in State._fields[7:]))  # type: ignore[arg-type]
    return state, _clock_from(header), header["prepared"]


def _clock_entries(clock: Clock, samples: int) -> dict[str, Any]:
    now = clock.now(samples)
    return {
        "clock": [math.nan if now is None else now, clock.period],
        "unit": clock.unit,
        "count": clock.count,
    }


def _clock_from(header: dict[str, Any]) -> Clock:
    """A file need not have "unit" and "count"."""
    now, period = header["clock"]
    count = None
    if header.get("count") is not None:
        last, stride = header["count"]
        count = Count(Mark(*last), stride)
    return Clock(period, None if math.isnan(now) else Mark(now, header["samples"]), header.get("unit"), count)


def _opened(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header, digest = json.loads(str(arrays["header"])), str(arrays.pop("digest"))
            whole = header["format"] != FORMAT or digest == _digest(arrays)
        except Exception:  # damage can surface in zipfile, zlib, NumPy's header parser or json
            whole = False
    if not whole:
        raise ValueError(f"{path} is damaged, or is no checkpoint of arrival-mhe; restore an earlier one")
    if header["format"] != FORMAT:
        raise ValueError(
            f"{path} has format {header['format']}, and this release reads {FORMAT}; upgrade arrival-mhe"
        )
    return arrays, header


def _digest(arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for name, value in sorted(arrays.items()):
        digest.update(json.dumps([name, value.shape, value.dtype.str]).encode() + value.tobytes())
    return digest.hexdigest()


def _close(saved: Any, given: Any) -> bool:
    given = np.asarray(given, float)
    floor = 1e-15 * np.abs(given[np.isfinite(given)]).max(initial=0.0)
    return saved.shape == given.shape and np.allclose(saved, given, rtol=1e-10, atol=floor, equal_nan=True)
