"""Results on disk: a versioned .npz with no pickle. docs/saving.md describes the format."""

import dataclasses
import datetime
import json
import math
import os
import secrets
import shutil
import zipfile
import zoneinfo
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from mfkit.core import Array, check_count
from mfkit.core.run.driver import State
from mfkit.core.run.result import History, Result, Status, import_pandas, named_factors
from mfkit.problems import SymmetricResult
from mfkit.problems.bayes.result import BayesianResult
from mfkit.problems.network.autoencoder import Parameters
from mfkit.problems.sources.heterogeneous import HeterogeneousFactors
from mfkit.problems.two_factor import Factors

FORMAT = 3
_MARK = "mfkit result"
_KINDS: dict[str, type[Result]] = {
    "plain": Result,
    "symmetric": SymmetricResult,
    "bayesian": BayesianResult,
}
_TUPLES: dict[tuple[str, ...], Any] = {
    kind._fields: kind for kind in (Factors, HeterogeneousFactors, Parameters)
}
_NOT_NUMBERS = ("factors", "history", "labels", "posterior", "terms")
# Arrays are read this many bytes at a time, so that none is held twice.
_PIECE = 2**18


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result to a file, as a NumPy ``.npz`` archive with no pickle in it.

    Parameters
    ----------
    result : Result
        What `solve` returned, or an estimator's `result_`.
    path : str or path-like
        The file, to which no suffix is added. One that exists is replaced. If the writing fails,
        it stays as it was.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.random.default_rng(0).random((8, 6)), 2)
    >>> mfkit.save(mfkit.solve(problem, seed=0), "result.npz")
    >>> mfkit.load("result.npz").factors.left.shape
    (8, 2)
    """
    kind = next((name for name, kind in _KINDS.items() if type(result) is kind), None)
    if kind is None:
        held = [name for name in ("result_", "best") if hasattr(result, name)]
        advice = f" Pass its attribute {held[0]}, or pickle all of it." if held else ""
        raise TypeError(f"save takes a result of solve, not {type(result).__name__}.{advice}")
    arrays = {f"history/{name}": x for name, x in result.history._asdict().items()}
    counts: dict[str, int | None] = {}
    for name, factor in result.factors._asdict().items():
        counts[name] = len(factor) if isinstance(factor, list) else None
        arrays |= zip(
            _keys(name, counts[name]), factor if counts[name] is not None else [factor], strict=True
        )
    numbers = {
        name: _strict(value) for name, value in vars(result).items() if name not in _NOT_NUMBERS
    }
    header = {"mark": _MARK, "format": 2, "kind": kind, "factors": counts, "numbers": numbers}
    if isinstance(result, BayesianResult):  # other results stay readable for release 0.2
        arrays |= {f"posterior/{key}": x for key, x in result.posterior.items()}
        header |= {
            "format": FORMAT,
            "posterior": list(result.posterior),
            "terms": _written(result.terms),
        }
    if result.labels:
        header["labels"] = {name: _written(each) for name, each in result.labels.items()}
    arrays["header"] = np.frombuffer(
        json.dumps(header, default=float, allow_nan=False).encode(), np.uint8
    )
    if any(np.asarray(x).dtype.kind not in "fu" for x in arrays.values()):
        raise TypeError("the factors and the history must be arrays of floating-point numbers.")
    target = _target(path)
    draft = target.with_name(f".mfkit-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A callback for `solve` that saves the best result so far, at regular intervals.

    After a crash, resume with ``solve(problem, init=load(path))``.

    Parameters
    ----------
    path : str or path-like
        The file, which each snapshot replaces. Its folder must exist.
    every : int, default=10
        The number of iterations between snapshots.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.random.default_rng(0).random((8, 6)), 2)
    >>> result = mfkit.solve(problem, max_iter=7, tol=0, callback=mfkit.Snapshot("run.npz", 5))
    >>> mfkit.load("run.npz").n_iter
    5
    """

    path: str | os.PathLike[str]
    every: int = 10

    def __post_init__(self) -> None:
        check_count("every", self.every)
        _target(self.path)

    def __call__(self, state: State) -> None:
        if state.n_iter % self.every == 0:
            save(state.result, self.path)


def _target(path: str | os.PathLike[str]) -> Path:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {os.fspath(path)!r}: its folder does not exist.")
    if target.exists() and not target.is_file():
        kind = IsADirectoryError if target.is_dir() else OSError
        raise kind(f"cannot save to {os.fspath(path)!r}: it exists, and is not a regular file.")
    return target


def _strict(value: Any) -> Any:
    """Return `value` as strict JSON can hold it: NaN or infinity becomes ``{"float": text}``."""
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        return {"float": str(float(value))}
    return value


def _written(labels: Any) -> Any:
    """Return labels, or nested lists of them, for JSON. A label of any other type becomes text."""
    if isinstance(labels, np.number | np.bool_):
        labels = labels.item()
    match labels:
        case None | str() | int() | float():
            return _strict(labels)
        case list():
            return list(map(_written, labels))
        case tuple():
            return {"tuple": list(map(_written, labels))}
        case range():
            return {"range": [labels.start, labels.stop, labels.step]}
        case datetime.datetime() if labels == labels:  # false for pandas' NaT, which is a date too
            more = {
                "zone": getattr(labels.tzinfo, "key", None),
                "pandas_zone": getattr(labels.tzinfo, "zone", None),
                "nanosecond": getattr(labels, "nanosecond", 0),
            }
            return {"datetime": labels.isoformat()} | {key: x for key, x in more.items() if x}
        case datetime.date() if labels == labels:
            return {"date": labels.isoformat()}
    return str(labels)


def _restored(written: Any) -> Any:
    """Undo `_written` or `_strict`."""
    match written:
        case list():
            return list(map(_restored, written))
        case {"tuple": parts}:
            return tuple(map(_restored, parts))
        case {"range": ends}:
            return range(*ends)
        case {"datetime": text}:
            moment = datetime.datetime.fromisoformat(text)
            with suppress(ImportError, zoneinfo.ZoneInfoNotFoundError):
                if written.keys() & {"nanosecond", "pandas_zone"}:
                    stamp, zone = import_pandas("load").Timestamp(text), written.get("pandas_zone")
                    moment = stamp.tz_convert(zone) if zone else stamp
                if "zone" in written:
                    moment = moment.astimezone(zoneinfo.ZoneInfo(written["zone"]))
            return moment
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case dict():
            return float(written["float"])
    return written


def _keys(name: str, count: int | None) -> list[str]:
    return [f"factors/{name}"] if count is None else [f"factors/{name}/{i}" for i in range(count)]


class _NewerFormatError(ValueError):
    pass


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that `save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Result
        The saved result. Pass it to `solve` as `init` to go on from it.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved result, or has a newer format than this mfkit reads.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> problem = mfkit.Factorization(np.random.default_rng(0).random((8, 6)), 2)
    >>> mfkit.save(mfkit.solve(problem, seed=0, max_iter=2), "early.npz")
    >>> early = mfkit.load("early.npz")
    >>> mfkit.solve(problem, init=early).objective <= early.objective
    True
    """
    with open(path, "rb") as file:
        try:
            return _read(file)
        except (_NewerFormatError, MemoryError):
            raise
        except Exception as error:  # zipfile and NumPy fail on damaged bytes in many ways
            raise ValueError(
                f"{os.fspath(path)!r} is damaged, or is not a result saved by mfkit: "
                f"{type(error).__name__}: {error}"
            ) from error


def _read(file: IO[bytes]) -> Result:
    size = os.fstat(file.fileno()).st_size
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        # With no compression, the file's own size bounds what loading it can allocate.
        if any(e.compress_type for e in entries) or sum(e.file_size for e in entries) > size:
            raise ValueError("it is compressed, or declares more data than it holds")
        header = json.loads(_array(archive, "header").tobytes())
        if header["mark"] != _MARK or not header["format"] >= 1:
            raise ValueError("its header is not that of an mfkit result")
        if header["format"] > FORMAT:
            raise _NewerFormatError(
                f"the file has format {header['format']}, and this mfkit reads up to {FORMAT}. "
                "Upgrade mfkit."
            )
        values = []
        for name, count in header["factors"].items():
            if (count or 0) > len(entries):
                raise ValueError("it declares more arrays than it holds")
            arrays = [_array(archive, key) for key in _keys(name, count)]
            values.append(arrays[0] if count is None else arrays)
        posterior = {
            key: _array(archive, f"posterior/{key}") for key in header.get("posterior", ())
        }
        history = History(*(_array(archive, f"history/{name}") for name in History._fields))
    names = tuple(header["factors"])
    factors = _TUPLES[names](*values) if names in _TUPLES else named_factors(names, values)
    numbers: dict[str, Any] = {name: _restored(x) for name, x in header["numbers"].items()}
    if posterior:
        numbers |= {"posterior": posterior, "terms": _restored(header["terms"])}
    labels = {name: _restored(x) for name, x in header.get("labels", {}).items()} or None
    result = _KINDS[header["kind"]](factors=factors, history=history, labels=labels, **numbers)
    return dataclasses.replace(result, status=Status(result.status))


def _array(archive: zipfile.ZipFile, key: str) -> Array:
    with archive.open(f"{key}.npy") as entry:
        np.lib.format.read_magic(entry)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(entry)
        expected = archive.getinfo(f"{key}.npy").file_size - entry.tell()
        if dtype.kind not in "fu" or math.prod(shape) * dtype.itemsize != expected:
            raise ValueError(f"{key} does not hold the numbers that it declares")
        content = np.empty(expected, np.uint8)
        for at in range(0, expected, _PIECE):  # reading to the end checks the CRC
            content[at : at + _PIECE] = np.frombuffer(entry.read(_PIECE), np.uint8)
    return content.view(dtype).reshape(shape, order="F" if fortran else "C")
