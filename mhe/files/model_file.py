"""Model files: a model, an estimator's options and a log's columns."""

import dataclasses
import difflib
import inspect
import math
import sys
import tomllib
import traceback
from collections.abc import Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from arrival_mhe.arrival import make_updater
from arrival_mhe.base.checks import one_of, whole
from arrival_mhe.base.clock import SECONDS
from arrival_mhe.base.output import PathLike
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.files.layout import Column
from arrival_mhe.files.logs import LogFormat, TimeColumn, time_columns
from arrival_mhe.files.text import decoded, lookalike_at
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.models.base import Model
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.terms.constraints import Inequality

FORMAT = 1
MAX_BYTES = 200e6
_MISTYPED = 0.85  # the likeness from which a dict's name is taken for a misspelt table's
EXAMPLES = {path.stem: path for path in sorted((Path(__file__).parents[1] / "examples").glob("*.toml"))}


@dataclass(frozen=True, kw_only=True)
class Columns(LogFormat):
    """Where a model's signals are in a log."""

    outputs: Sequence[Column] = ()
    inputs: Sequence[Column] = ()
    output_std: Mapping[int, Column] = dataclasses.field(default_factory=dict)  # by the output's position
    time: TimeColumn = None
    time_unit: str | None = None
    hold_inputs: bool = False


@dataclass(frozen=True)
class ModelFile:
    model: Model
    options: dict[str, Any]  # the keyword arguments of MHE
    columns: Columns

    def estimator(self, **changes: Any) -> MHE:
        return MHE(self.model, **self.options | changes)


def model_path(path: PathLike) -> Path:
    """The file itself, or the shipped example of that name."""
    file = Path(path)
    if not file.is_file() and str(path) in EXAMPLES:
        file = EXAMPLES[str(path)]
    if not file.exists():
        raise FileNotFoundError(
            f"there is no model file {path}; give a path, or an example: {', '.join(EXAMPLES)}"
        )
    return file


def read_model(path: PathLike) -> ModelFile:
    """Read a TOML model file, run a Python one, or take one of the shipped examples by its name."""
    file = model_path(path)
    try:
        if file.stat().st_size > MAX_BYTES:
            raise ValueError(
                f"a model file is at most {MAX_BYTES / 1e6:g} MB; are the model and the log swapped?"
            )
        described = _describe(_load_python(file) if file.suffix.lower() == ".py" else _load_toml(file))
        _load_saved_laws(described.options, file.parent)
        described.estimator()
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    return described


def _load_saved_laws(options: dict[str, Any], folder: Path) -> None:
    """A law may be named by the file that `Law.save` wrote, from the model file's own folder."""

    def loaded(law: Any) -> Any:
        return Law.load(folder / law) if isinstance(law, str) and law.lower().endswith(".json") else law

    for key in options.keys() & {"w_law", "v_law"}:
        given = options[key]
        options[key] = [loaded(law) for law in given] if isinstance(given, list) else loaded(given)


def _load_toml(file: Path) -> dict[str, Any]:
    text = decoded(file.read_bytes())
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = lookalike_at(text, str(error)) or "`arrival-mhe example nile` prints a model file"
        raise ValueError(f"not valid TOML: {error}. {remedy}") from None


def _load_python(file: Path) -> dict[str, Any]:
    """The file is run, and defines `model` and, as dicts, `estimator` and `columns`."""
    scope: dict[str, Any] = {"__name__": "model_file", "__file__": str(file)}
    sys.path.insert(0, str(file.parent))
    try:
        with redirect_stdout(sys.stderr):  # standard output is for the estimates
            exec(compile(decoded(file.read_bytes()), str(file), "exec"), scope)
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)
        ]
        where = f"line {lines[-1]}: " if lines else ""
        raise ValueError(f"{where}{type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(file.parent))
    if not isinstance(scope.get("model"), Model):
        raise ValueError("it must define `model`, such as model = am.ODEModel(...)")
    tables = ["estimator", "columns"]
    for name in scope.keys() - tables:
        if isinstance(scope[name], dict) and difflib.get_close_matches(
            name.lower(), tables, cutoff=_MISTYPED
        ):
            one_of(name, tables, "table")
    return {name: scope[name] for name in ("model", *tables) if name in scope}


def _describe(content: dict[str, Any]) -> ModelFile:
    # First, since a later format may have keys that this release does not know.
    if (version := whole(content.get("format", FORMAT), "format", 1)) != FORMAT:
        raise ValueError(f"it has format {version} and this release reads {FORMAT}; upgrade arrival-mhe")
    _table(content, "the file", ["model", "estimator", "columns", "format"])
    model = content.get("model")
    if not isinstance(model, Model):
        model = _linear_model(model)
    known = [name for name in inspect.signature(MHE).parameters if name != "model"]
    options = _table(content.get("estimator", {}), "[estimator]", known)
    return ModelFile(model, _estimator_options(options), _columns(content.get("columns", {}), model))


def _table(table: object, name: str, keys: Iterable[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"{name} is missing, or is not a table of keys and values")
    for key in table:
        one_of(key, keys, f"key in {name}:")
    return dict(table)


def _linear_model(table: object) -> Model:
    keys = _table(table, "[model]", [*inspect.signature(LinearModel).parameters, "input_disturbance"])
    needed = "ACR" if "Q_density" in keys else "ACQR"
    if missing := [name for name in needed if name not in keys]:
        raise ValueError(f"[model] needs {' and '.join(missing)}")
    disturbance = keys.pop("input_disturbance", None)
    model = LinearModel(**keys)
    return model if disturbance is None else model.with_input_disturbance(disturbance)


def _estimator_options(options: dict[str, Any]) -> dict[str, Any]:
    """TOML has no None and no objects."""
    if options.get("horizon") in (math.inf, "none", "None", "full"):
        options["horizon"] = None
    if isinstance(options.get("arrival"), dict):
        tuning = dict(options["arrival"])
        options["arrival"] = make_updater(str(tuning.pop("name", "")), **tuning)
    if "inequalities" in options:
        given = options["inequalities"]
        keys = inspect.signature(Inequality).parameters
        options["inequalities"] = [
            Inequality(**_table(entry, "inequalities", keys)) if isinstance(entry, dict) else entry
            for entry in (given if isinstance(given, list) else [given])
        ]
    return options


def _columns(table: object, model: Model) -> Columns:
    keys = _table(table, "[columns]", [field.name for field in dataclasses.fields(Columns)])
    for key, names in ("outputs", model.output_names), ("inputs", model.input_names):
        given = keys.get(key, names)
        keys[key] = list(given) if isinstance(given, list | tuple) else [given]
        if len(keys[key]) != len(names):
            raise ValueError(f"[columns] must list {len(names)} {key}, as the model has; got {given!r}")
    keys["output_std"] = _std_columns(keys.get("output_std", {}), keys["outputs"], model.output_names)
    chosen = [
        *keys["outputs"],
        *keys["inputs"],
        *keys["output_std"].values(),
        *time_columns(keys.get("time")),
    ]
    for column in chosen:
        if isinstance(column, bool) or not isinstance(column, str | int):
            raise ValueError(f"[columns] takes header names, or positions from 0; got {column!r}")
    if "time_unit" in keys:
        one_of(keys["time_unit"], SECONDS, "time_unit")
    if not isinstance(keys.get("hold_inputs", False), bool):
        raise ValueError(f"hold_inputs must be true or false; got {keys['hold_inputs']!r}")
    return Columns(**keys)


def _std_columns(given: object, outputs: list[Column], names: tuple[str, ...]) -> dict[int, Column]:
    """From a table by the outputs' columns or names, or from a list in their order with "" for none."""
    if isinstance(given, dict):
        places = {name: i for i, name in enumerate(names)}
        places |= {column: i for i, column in enumerate(outputs) if isinstance(column, str)}
        found = {places[one_of(key, places, "output in output_std:")]: std for key, std in given.items()}
        if len(found) < len(given):
            raise ValueError(f"output_std names one output twice; got {given!r}")
    else:
        found = dict(enumerate(given if isinstance(given, list | tuple) else [given]))
        if len(found) != len(names):
            raise ValueError(
                f'output_std must list a column for each of the {len(names)} outputs, with "" for none, '
                f'or be a table such as {{{names[0]} = "sigma"}}; got {given!r}'
            )
    return {place: std for place, std in found.items() if std not in ("", None)}
