"""Model predictive control. `mpc` is the controller, and `feedback` pairs it with an estimator.

`costs` and `target` say what it aims for, `limits` what it may do, and `problem` poses both as a staged QP.
"""
