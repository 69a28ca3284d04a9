"""The subject of a study from names and files, as the command gives them."""

from pathlib import Path

import numpy as np

from arrival_mhe.base.checks import one_of
from arrival_mhe.benchmarks.plant import MAX_LOG, Log, Plant, Subject
from arrival_mhe.benchmarks.plants import LAWS, PLANTS, make_plant
from arrival_mhe.benchmarks.plants.linear import scaled
from arrival_mhe.files.model_file import EXAMPLES, read_model
from arrival_mhe.files.signals import Signals, signal_chunks


def describe(plant: str, law: str | None = None, log: Path | None = None) -> Subject:
    """A built-in plant, or a model file with either a log or a noise law."""
    if plant not in EXAMPLES and not Path(plant).suffix and (plant in PLANTS or not Path(plant).is_file()):
        if log is not None:
            raise ValueError(f"--log needs a model file, and {plant} is none; give MODEL.toml")
        return make_plant(plant, law)
    described = read_model(plant)
    model, name = described.model, Path(plant).stem
    options = {key: value for key, value in described.options.items() if key not in ("arrival", "horizon")}
    if log is None:
        if law is None:
            return Plant(model, name=name, options=options)
        root = (
            model.transition(0, Plant(model).input_record()[0])
            .linearised(model.initial_belief(options.get("x0"), 1.0)[0])
            .root
        )
        return Plant(
            model,
            scaled(one_of(law, LAWS, "law"), np.linalg.norm(root, axis=0)),
            name=f"{name}, {law}",
            options=options,
        )
    if law is not None:
        raise ValueError("a log has its own noise; leave out --law")
    chunks: list[Signals] = []
    for chunk in signal_chunks(described, log):
        chunks.append(chunk)
        if sum(len(chunk.Y) for chunk in chunks) > MAX_LOG:
            raise ValueError(
                f"a study takes at most {MAX_LOG:,} samples of a log; cut a typical part out of {log}"
            )
    t = None if chunks[0].t is None else np.concatenate([np.asarray(chunk.t) for chunk in chunks])
    Y, U = np.vstack([chunk.Y for chunk in chunks]), np.vstack([chunk.U for chunk in chunks])
    return Log(model, Y, U, t=t, name=f"{name} on {log.name}", options=options)
