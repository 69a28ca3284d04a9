"""HPIPM as a peer, at the fastest of its settings that solves nearly all the windows.

A window is an optimal control problem whose input is w ≥ 0 and whose first state is free. Only condensing, solving
and expanding are timed, and not loading the data or shifting the last solution.
"""

import time
from collections.abc import Callable, Iterator
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.progress import track
from arrival_mhe.benchmarks.speed.hpipm_library import (
    SOLUTION_PARTS,
    VARIABLE,
    Struct,
    bound,
    by_columns,
    call,
    integers,
    library,
    places_in_solution,
)
from arrival_mhe.benchmarks.speed.peers import Windows
from arrival_mhe.benchmarks.speed.timing import Runner

_AGREE = 1e-2  # its fastest mode is seldom nearer to the optimum than a third of this
_MAY_MISS = 0.05  # of the windows; where state bounds are often active, no setting solves them all
_TRIAL_WINDOWS = 20  # on which each setting is timed
# The machine's load changes by more than the best settings differ. So those within this factor are timed again.
_IN_REACH = 2.0
_TRIAL_ROUNDS = 5
_MOST_ITERATIONS = 50

_MODES = {"speed_abs": 0, "speed": 1}  # with its codes
_COLD = 0
_HOT = 3
_FLOORS = (None, 1.0, 0.1, 0.01)
_BLOCKS = (1, 2, 3, 5, 10, 20, 30)
_MOST_IN_BLOCK = 45  # noises; larger blocks are never faster


class Setting(NamedTuple):
    mode: str
    block: int  # the stages that are condensed into one
    square_root: bool  # the form of the Riccati recursion
    floor: float | None  # to which a hot start raises the multipliers and slacks; None starts cold

    def __str__(self) -> str:
        start = "cold" if self.floor is None else f"hot from {self.floor:g}"
        return f"{self.mode}, {start}, blocks of {self.block}" + (", square root" if self.square_root else "")


def bare_hpipm(windows: Windows) -> tuple[dict[str, Runner], str]:
    """Its runner by name, if there is one, and a note on the setting or on why there is none."""
    if library() is None:
        return {}, f"HPIPM is left out; to include it, build acados and set {VARIABLE} to its folder"
    blocks = [size for size in _BLOCKS if size <= windows.N and size * windows.model.nw <= _MOST_IN_BLOCK]
    settings = [Setting(*values) for values in product(_MODES, blocks, (False, True), _FLOORS)]
    seconds = dict.fromkeys(settings, np.inf)
    for setting in track(settings * _TRIAL_ROUNDS, "Tuning HPIPM"):
        if seconds[setting] == np.inf or seconds[setting] <= _IN_REACH * min(seconds.values()):
            seconds[setting] = min(seconds[setting], _trial_time(windows, setting))
    allowed = int(_MAY_MISS * len(windows.estimates))
    for setting in sorted(settings, key=seconds.__getitem__):
        misses = sum(1 for _ in islice(_missed_windows(windows, setting), allowed + 1))
        if misses > allowed:
            continue
        peer = _Peer(windows, setting)
        runner = Runner(peer.solve, None if misses else peer.estimate, peer.load, _AGREE)
        caveat = (
            f"; it is off by over {_AGREE:g} in {misses} of {len(windows.estimates)} windows"
            if misses
            else ""
        )
        return {"bare HPIPM": runner}, f"HPIPM: {setting}{caveat}"
    return {}, f"HPIPM is off by over {_AGREE:g} in over {_MAY_MISS:.0%} of the windows, at every setting"


def _trial_time(windows: Windows, setting: Setting) -> float:
    peer = _Peer(windows, setting)
    seconds = []
    for k in range(min(_TRIAL_WINDOWS, len(windows.priors))):
        peer.load(k)
        began = time.perf_counter()
        peer.solve(k)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def _missed_windows(windows: Windows, setting: Setting) -> Iterator[int]:
    """Its answers count, and not its own verdict on them."""
    peer = _Peer(windows, setting)
    for k, expected in enumerate(windows.estimates):
        peer.load(k)
        peer.solve(k)
        if not np.abs(peer.estimate(None) - expected).max() <= _AGREE:
            yield k


class _Shift(NamedTuple):
    """Places in a solution's memory."""

    to: NDArray[np.intp]
    source: NDArray[np.intp]  # the same values a stage later
    newest: NDArray[np.intp]  # the last w, with its multipliers and slacks
    last_state: NDArray[np.intp]


class _Peer:
    def __init__(self, windows: Windows, setting: Setting) -> None:
        self._is_hot = setting.floor is not None
        sizes = _sizes(windows)
        self._qp = _problem(windows, sizes)
        self._solution = Struct("ocp_qp_sol", sizes)
        self._shift = _shift_of(self._solution, windows.N, windows.model.nw)
        self._kept = [sizes]  # the structs point at each other
        self._cold_calls: list[Callable[[], object]] = []
        self._hot_calls: list[Callable[[], object]] = []
        self._calls = self._cold_calls
        if setting.block > 1:
            options, workspace = self._add_condensed_solve(sizes, windows.N, setting)
        else:
            options, workspace = self._add_solve(sizes, self._qp, self._solution, setting)

        self._slopes_by_window = _slopes(windows)
        self._slopes = np.empty_like(self._slopes_by_window[0])
        self._start = integers(_COLD)
        self._status = integers(0)
        self._read_status = bound("ocp_qp_ipm_get_status", workspace, self._status)
        self._loading_calls = [
            bound("ocp_qp_set_q", k, slope, self._qp) for k, slope in enumerate(self._slopes)
        ]
        self._loading_calls.append(bound("ocp_qp_ipm_arg_set_warm_start", self._start, options))

    def _add_call(self, name: str, *arguments: Struct) -> None:
        for calls in self._cold_calls, self._hot_calls:
            calls.append(bound(name, *arguments))
        self._kept += arguments

    def _add_solve(
        self, sizes: Struct, qp: Struct, solution: Struct, setting: Setting
    ) -> tuple[Struct, Struct]:
        """Return the solver's options and workspace."""
        options = _options(sizes, setting)
        workspace = Struct("ocp_qp_ipm_ws", sizes, options)
        self._add_call("ocp_qp_ipm_solve", qp, solution, options, workspace)
        return options, workspace

    def _add_condensed_solve(self, sizes: Struct, N: int, setting: Setting) -> tuple[Struct, Struct]:
        """As `_add_solve`, by way of a problem with fewer stages."""
        stages = -(-N // setting.block)
        lengths = np.zeros(N + 1, np.intc)
        call("part_cond_qp_compute_block_size", N, stages, lengths)
        fewer = Struct("ocp_qp_dim", stages)
        call("part_cond_qp_compute_dim", sizes, lengths, fewer)
        qp, solution = Struct("ocp_qp", fewer), Struct("ocp_qp_sol", fewer)
        options = Struct("part_cond_qp_arg", stages)
        options.set("default")
        options.set("ric_alg", 0)  # its square-root form needs a definite cost at each stage
        options.set("comp_dual_sol_eq", 0)
        workspace = Struct("part_cond_qp_ws", sizes, lengths, fewer, options)
        self._kept.append(fewer)
        self._add_call("part_cond_qp_cond", self._qp, qp, options, workspace)
        self._hot_calls.append(
            bound("part_cond_qp_cond_sol", self._qp, qp, self._solution, solution, options, workspace)
        )
        of_solver = self._add_solve(fewer, qp, solution, setting)
        self._add_call("part_cond_qp_expand_sol", self._qp, solution, self._solution, options, workspace)
        return of_solver

    def load(self, k: int) -> None:
        """With few instructions, since whatever runs here drives the solver out of the processor's caches."""
        self._slopes[:] = self._slopes_by_window[k]
        self._read_status()
        is_hot = self._is_hot and k > 0 and self._status[0] == 0
        self._start[0] = _HOT if is_hot else _COLD
        self._calls = self._hot_calls if is_hot else self._cold_calls
        if is_hot:
            values = self._solution.memory
            values[self._shift.to] = values[self._shift.source]
            values[self._shift.newest] = 1.0  # the newest w is unknown, so it starts well inside its bound
        for step in self._loading_calls:
            step()

    def solve(self, k: int) -> None:
        for step in self._calls:
            step()

    def estimate(self, _: None) -> Array:
        x: Array = self._solution.memory[self._shift.last_state]
        return x


def _slopes(windows: Windows) -> list[Array]:
    """Of the cost in each x, for each window."""
    pull = np.linalg.solve(windows.model.R, windows.model.C)
    slopes = [-windows.y(k) @ pull for k in range(len(windows.priors))]
    for slope, prior in zip(slopes, windows.priors, strict=True):
        slope[0] -= windows.weight @ prior.mean
    return slopes


def _shift_of(solution: Struct, N: int, nw: int) -> _Shift:
    stages = [{part: places_in_solution(solution, part, k) for part in SOLUTION_PARTS} for k in range(N)]
    whole = np.array([np.concatenate(list(stage.values())) for stage in stages])
    last_state = places_in_solution(solution, "ux", N)
    return _Shift(
        to=np.append(whole[:-1], stages[-1]["ux"][nw:]),
        source=np.append(whole[1:], last_state),
        newest=np.concatenate([stages[-1][part][:nw] for part in ("ux", "lam", "t")]),
        last_state=last_state,
    )


def _sizes(windows: Windows) -> Struct:
    sizes = Struct("ocp_qp_dim", windows.N)
    for k in range(windows.N + 1):
        noises = windows.model.nw if k < windows.N else 0
        counts = {"nx": windows.model.nx, "nbx": len(windows.bounded), "nu": noises, "nbu": noises}
        for field, count in counts.items():
            sizes.set(field, k, count)
    return sizes


def _problem(windows: Windows, sizes: Struct) -> Struct:
    """All but the cost's slopes. State bounds must have both sides."""
    model, bounded = windows.model, windows.bounded
    of_state = {
        "Q": model.C.T @ np.linalg.solve(model.R, model.C),
        "idxbx": integers(*bounded),
        "lbx": windows.lower[bounded],
        "ubx": windows.upper[bounded],
    }
    of_transition = {
        "A": by_columns(model.A),
        "B": by_columns(model.G),
        "R": np.linalg.inv(model.Q),
        "idxbu": integers(*range(model.nw)),
        "lbu": np.zeros(model.nw),
        "ubu": np.full(model.nw, 1e3),  # it is masked, but a cold start reads it
        "ubu_mask": np.zeros(model.nw),
    }
    qp = Struct("ocp_qp", sizes)
    for k in range(windows.N + 1):
        for field, value in (of_state | of_transition if k < windows.N else of_state).items():
            qp.set(field, k, value)
    qp.set("Q", 0, of_state["Q"] + windows.weight)
    return qp


def _options(sizes: Struct, setting: Setting) -> Struct:
    options = Struct("ocp_qp_ipm_arg", sizes)
    options.set("default", _MODES[setting.mode])
    options.set("iter_max", integers(_MOST_ITERATIONS))
    options.set("ric_alg", integers(setting.square_root))
    options.set("update_fact_exit", integers(0))
    if setting.floor is not None:
        options.set("lam0_min", np.array([setting.floor]))
        options.set("t0_min", np.array([setting.floor]))
    return options
