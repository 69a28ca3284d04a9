"""The subject of a study from names and files, as the command gives them."""

from pathlib import Path

import numpy as np

from arrival_mhe.base.checks import one_of
from arrival_mhe.benchmarks.plant import MAX_LOG, Log, Plant, Subject, Trial
from arrival_mhe.benchmarks.plants import LAWS, PLANTS, make_plant
from arrival_mhe.benchmarks.plants.linear import scaled
from arrival_mhe.files.model_file import EXAMPLES, ModelFile, read_model
from arrival_mhe.files.signals import Signals, signal_chunks


def describe(plant: str, law: str | None = None, log: Path | None = None) -> Subject:
    """A built-in plant, or a model file with either a log or a noise law."""
    if not _is_model_file(plant):
        if log is not None:
            raise ValueError(f"a log needs a model file, and {plant} is none; give MODEL.toml")
        return make_plant(plant, law)
    described = read_model(plant)
    model = described.model
    name = Path(plant).stem
    options = {key: value for key, value in described.options.items() if key not in ("arrival", "horizon")}
    if log is not None:
        if law is not None:
            raise ValueError("a log has its own noise; leave out --law")
        measured = _whole_log(described, log)
        return Log(model, measured.Y, measured.U, t=measured.t, name=f"{name} on {log.name}", options=options)
    if law is None:
        return Plant(model, name=name, options=options)
    start, _ = model.initial_belief(options.get("x0"), 1.0)
    first_input = Plant(model).input_record()[0]
    noise_root = model.transition(0, first_input).linearised(start).root
    noise = scaled(one_of(law, LAWS, "law"), np.linalg.norm(noise_root, axis=0))
    return Plant(model, noise, name=f"{name}, {law}", options=options)


def _is_model_file(plant: str) -> bool:
    if plant in EXAMPLES or Path(plant).suffix:
        return True
    return plant not in PLANTS and Path(plant).is_file()


def _whole_log(described: ModelFile, log: Path) -> Trial:
    chunks: list[Signals] = []
    for chunk in signal_chunks(described, log):
        chunks.append(chunk)
        if sum(len(chunk.Y) for chunk in chunks) > MAX_LOG:
            raise ValueError(
                f"a study takes at most {MAX_LOG:,} samples of a log; cut a typical part out of {log}"
            )
    t = None if chunks[0].t is None else np.concatenate([np.asarray(chunk.t) for chunk in chunks])
    Y = np.vstack([chunk.Y for chunk in chunks])
    U = np.vstack([chunk.U for chunk in chunks])
    return Trial(X=None, Y=Y, U=U, t=t)
