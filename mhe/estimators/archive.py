"""A checkpoint's container: a zip of plain arrays with a JSON header and a digest. It holds no pickle."""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.output import PathLike, replacing

Arrays = dict[str, NDArray[Any]]


class Archive(NamedTuple):
    header: dict[str, Any]  # its "format" is the version
    arrays: Arrays  # named "group/name"

    def group(self, group: str) -> Arrays:
        prefix = f"{group}/"
        return {
            key.removeprefix(prefix): array for key, array in self.arrays.items() if key.startswith(prefix)
        }

    def add(self, group: str, arrays: dict[str, Any]) -> None:
        self.arrays.update({f"{group}/{name}": np.asarray(array) for name, array in arrays.items()})


def write_archive(path: PathLike, archive: Archive) -> None:
    arrays: dict[str, Any] = archive.arrays | {"header": np.array(json.dumps(archive.header))}
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, digest=_digest(arrays), **arrays)


def read_archive(path: PathLike, newest: int) -> Archive:
    """Of a format from 1 to `newest`."""
    damaged = ValueError(f"{path} is damaged, or is no checkpoint of arrival-mhe; restore an earlier one")
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as contents:
                arrays = dict(contents)
            header = json.loads(str(arrays["header"]))
            version = header["format"]
            digest = str(arrays.pop("digest"))
        except Exception:  # damage can surface in zipfile, zlib, NumPy's header parser or json
            raise damaged from None
    if version not in range(1, newest + 1):  # first, since a later format may have another digest
        raise ValueError(
            f"{path} has format {version}, and this release reads 1 to {newest}; upgrade arrival-mhe"
        )
    if digest != _digest(arrays):
        raise damaged
    return Archive(header, arrays)


def _digest(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.shape, array.dtype.str]).encode() + array.tobytes())
    return digest.hexdigest()
