"""The plot of a closed loop."""

import numpy as np
from matplotlib.figure import Figure

from arrival_mhe.control.trajectories import Trajectories
from arrival_mhe.results import style


def plot_closed_loop(loop: Trajectories) -> Figure:
    model = loop.controller.model
    outputs = model.output_names[: style.MAX_PANELS]
    inputs = model.input_names[: style.MAX_PANELS]
    states = model.state_names[: style.MAX_PANELS]
    t = np.arange(len(loop.u)) * model.interval
    figure, axes = style.time_panels(len(outputs + inputs + states), "time" if model.dt else "sample")
    for axis, name in zip(axes, outputs + inputs + states, strict=True):
        axis.set_ylabel(style.plain(name))

    unused = iter(axes)
    for i in range(len(outputs)):
        axis = next(unused)
        axis.plot(t, loop.y[:, i], ".", color=style.DATA, markersize=4, label="measured")
        axis.step(t, loop.setpoints[:, i], where="post", color=style.EXPECTED, linewidth=1, label="set-point")
    lower, upper = loop.controller.u_bounds
    for i in range(len(inputs)):
        axis = next(unused)
        axis.step(t, loop.u[:, i], where="post", color=style.INPUT, label="input")
        style.draw_bounds(axis, lower[i], upper[i])
    for i, name in enumerate(states):
        axis = next(unused)
        axis.plot(t, loop.estimates[:, i], color=style.ESTIMATE, linewidth=1.3, label="estimate")
        if name in loop.plant.state_names:
            axis.plot(t, loop.x[:, loop.plant.state_names.index(name)], "k:", linewidth=1.2, label="true")
    style.shared_legend(figure)
    return figure
