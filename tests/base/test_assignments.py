"""An assignment takes effect or is refused."""

import copy
import pickle

import numpy as np
import pytest
from labelled import driven, mhe
from numpy.testing import assert_allclose
from systems import scalar

import arrival_mhe as am
from arrival_mhe import filters
from arrival_mhe.arrival import ArrivalCost

SUBJECTS = {
    "mhe": (
        lambda: mhe(scalar()),
        "x_bounds x x0 P0 P Q R loss solver horizon model arrival xbounds tolerence",
    ),
    "explicit": (lambda: am.ExplicitMHE(scalar()), "alpha x_bounds"),
    "linear": (scalar, "A Q R dt nx x_op y_op output_names continuous F"),
    "nonlinear": (lambda: driven("nonlinear"), "f h Q R G parameters dt Q_root"),
    "ode": (lambda: am.ODEModel(lambda x, u, p: -x, lambda x, u, p: x, 1, dt=1, Q=1, R=1), "steps stages dt"),
    "disturbed": (lambda: driven("nonlinear").with_input_disturbance(1), "Q disturbed"),
    "filter": (lambda: filters.TruncatedKalmanFilter(scalar()), "x P Q R x_bounds model"),
    "mpc": (lambda: am.MPC(scalar(B=1)), "horizon u_bounds move_weight model"),
    "cost": (lambda: ArrivalCost(scalar(), 2), "horizon x_bounds x0 model"),
}


@pytest.mark.parametrize("name", SUBJECTS)
def test_an_assignment_that_would_be_ignored_is_refused(name):
    make, attributes = SUBJECTS[name]
    for subject in make(), copy.deepcopy(make()), pickle.loads(pickle.dumps(make())):
        for attribute in attributes.split():
            with pytest.raises(AttributeError, match="new"):
                setattr(subject, attribute, 2)
        subject.remark = "a user's own"


def test_no_public_array_of_a_model_can_be_edited():
    ode = am.ODEModel(lambda x, u, p: u - x**2, lambda x, u, p: x, 1, nu=1, dt=1, Q=1, R=1)
    dae = am.DAEModel(
        lambda x, z, u, p: z, lambda x, z, u, p: z + x, lambda x, z, u, p: x, 1, 1, dt=1, Q=1, R=1
    )
    for model in scalar(B=1, y_op=2), driven("nonlinear"), ode, dae, am.CarlemanModel(ode):
        for twin in model, pickle.loads(pickle.dumps(model)):
            public = {name: getattr(twin, name) for name in dir(twin) if not name.startswith("_")}
            arrays = {name: value for name, value in public.items() if isinstance(value, np.ndarray)}
            assert {"G", "Q", "R"} <= arrays.keys()
            assert [name for name, array in arrays.items() if array.flags.writeable] == []


def test_a_model_owns_its_arrays():
    A = np.eye(1)
    estimator = mhe(scalar(A=A))
    A[0, 0] = 5.0
    assert_allclose(estimator.run([1, 2]).x[-1], 7 / 5)


def test_a_subclass_may_have_attributes_of_its_own():
    class Recording(am.MHE):
        def step(self, y, u=None, **options):
            self.x = super().step(y, u, **options).x

    estimator = Recording(scalar())
    estimator.step(2)
    assert_allclose(estimator.x, 1)


def test_an_assigned_set_point_takes_effect_after_prepare():
    assigned, passed = (am.MPC(scalar(A=0.5, B=1), 3) for _ in range(2))
    assigned.prepare(0)
    assigned.setpoint = 2
    assert_allclose(assigned.step(0).u, passed.step(0, setpoint=2).u)
