"""`arrival-mhe example`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from arrival_mhe.base.checks import one_of
from arrival_mhe.base.output import replacing


def example(
    name: Annotated[str, typer.Argument(help="nile, tank or tclab.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="A folder for model.toml and a simulated log.csv.")
    ] = None,
) -> None:
    """Print an example model file to start your own from, or write it with a log to try it on."""
    from arrival_mhe.files.example_logs import simulated_log
    from arrival_mhe.files.model_file import EXAMPLES

    text = EXAMPLES[one_of(name, EXAMPLES, "example")].read_bytes()
    if out is None:
        sys.stdout.buffer.write(text)
        return
    if out.is_file() or (out.suffix.lower() in (".toml", ".csv") and not out.is_dir()):
        raise ValueError(f"--out takes a folder for two files, not the file {out}; give the name of a folder")
    model, log = out / "model.toml", out / "log.csv"
    files = {model: text, log: simulated_log(name).encode()}
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise ValueError(f"{path} exists, and would be lost; choose another folder")
    out.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        with replacing(path) as draft:
            draft.write_bytes(content)
    print(f"Wrote {model}, and {log}, which is simulated. Try")
    print(f"  arrival-mhe tune {shlex.join([str(model), str(log), '-o', str(out / 'tuned.toml')])}")
