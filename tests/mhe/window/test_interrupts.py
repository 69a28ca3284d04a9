"""A real SIGINT, sent while a library solves, surfaces as KeyboardInterrupt and changes nothing.

Run as a script, this file is the child process that gets the signals.
"""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import arrival_mhe as am

KINDS = ["osqp", "cvxpy", "clarabel", "ipopt"]


def estimator(kind):
    if kind == "ipopt":
        model = am.NonlinearModel(
            lambda x, u, p: [0.9 * np.sin(x[0])], lambda x, u, p: [x[0] + x[0] ** 3], nx=1, Q=1, R=0.01
        )
        return am.MHE(model, 1, solver="ipopt", x_bounds=(-1, 1))
    model = am.LinearModel(A=0.9 * np.eye(8) + 0.1 * np.eye(8, k=1), C=np.eye(8)[:1], Q=1, R=0.01)
    options = {"convex_constraints": lambda x, w, v: [x >= -9]} if kind == "clarabel" else {"solver": kind}
    return am.MHE(model, 1, x_bounds=(-1, 1), **options)


def repeated(solve, failed=lambda: False):
    """Ask for the signal, and solve over and over until a call raises or fails.

    Clarabel now and then swallows the signal and reports success, so the loop must also end by itself.
    """

    def busy(*arguments, **options):
        print("solving", flush=True)
        deadline = time.monotonic() + 10.0
        while True:
            result = solve(*arguments, **options)
            if failed() or time.monotonic() > deadline:
                return result

    return busy


def keep_busy(kind, mhe, patch):
    """Make the next step stay in the library, so that the signal finds it there."""
    if kind == "ipopt":
        problems = mhe._loop.staging._problems
        for key, whole in problems.items():
            problem = whole.solve
            busy = repeated(problem, lambda problem=problem: not problem.stats()["success"])
            busy.stats = problem.stats
            patch.setitem(problems, key, whole._replace(solve=busy))
    elif kind == "clarabel":
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

        patch.setattr(CLARABEL, "solve_via_data", repeated(CLARABEL.solve_via_data))
    else:
        from osqp import OSQP

        def endless(solver, solve=OSQP.solve, **options):
            patch.undo()
            solver.update_settings(max_iter=2_000_000_000, check_termination=0)
            print("solving", flush=True)
            return solve(solver, **options)

        patch.setattr(OSQP, "solve", endless)


def child():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for kind in KINDS:
        mhe, undisturbed = estimator(kind), estimator(kind)
        mhe.run([0.5] * 3)
        undisturbed.run([0.5] * 3)
        with pytest.MonkeyPatch.context() as patch:
            keep_busy(kind, mhe, patch)
            with pytest.raises(KeyboardInterrupt):
                mhe.step(5.0)
        assert mhe.samples == 3
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        np.testing.assert_allclose(mhe.step(0.7).x, undisturbed.step(0.7).x, atol=1e-6)
        print("survived", kind, flush=True)


@pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent to one process")
def test_ctrl_c_in_a_library_surfaces_and_leaves_the_estimator_usable():
    survived = []
    with subprocess.Popen([sys.executable, __file__], stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(400, process.kill)  # long enough to compile every kernel
        watchdog.start()
        for line in process.stdout:
            if line.startswith("solving"):
                time.sleep(0.2)
                process.send_signal(signal.SIGINT)
            elif line.startswith("survived"):
                survived.append(line.split()[1])
        watchdog.cancel()
    assert survived == KINDS


if __name__ == "__main__":
    child()
