"""The window loop without Python between its stages, for ordinary samples of a constant linear model.

Four fifths of a small step would otherwise be Python. Whatever is not ordinary goes through `WindowLoop`, from the
same `State`, and both give the same bits.

| File | Holds |
| --- | --- |
| `loop` | The stages, as one kernel |
| `plans` | Which kernels it calls for the updater and the solver |
| `laws` | Those for noise laws |
| `trail` | What it notes of each sample |
| `stretch` | Entering it, and feeding it samples |
| `rows` | A run's predictions and covariances |

`whole_steps` does the same for the arithmetic of a nonlinear model's SQP.
"""
