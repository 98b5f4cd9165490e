"""All that a study has found so far, and its checkpoint file.

Format 1 is an uncompressed NumPy .npz archive, read without pickle:

- `header`: JSON as UTF-8 bytes, with `format`, `done` and `settings`
- `count`, `mean` (entries × scores) and `sums` (entries × scores × 3): the tally
- `probe`: the first replications' estimate, half-width and σ² (replications × entries × 3)
- `kept_<field>` (replications × entries), for each field of an outcome, if values are kept
"""

import contextlib
import dataclasses
import json
import os
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxout._study.entries import SCORES, Outcome
from jaxout._study.tally import Tally

FORMAT = 1
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError)


@dataclasses.dataclass
class Record:
    """`settings` names the study in JSON values; `probe` tells apart what they cannot name."""

    settings: dict[str, Any]
    done: int
    tally: Tally
    kept: list[Outcome]
    probe: np.ndarray | None = None

    def outcomes(self) -> Outcome | None:
        """The kept values, as replications × entries."""
        if len(self.kept) > 1:
            self.kept = [Outcome(*map(np.concatenate, zip(*self.kept, strict=True)))]
        return self.kept[0] if self.kept else None


def save(record: Record, path: Path) -> None:
    """Replace the file in one step, so that a kill leaves the old one or the new one whole."""
    header = {"format": FORMAT, "done": record.done, "settings": record.settings}
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= record.tally._asdict() | {"probe": record.probe}
    if outcomes := record.outcomes():
        arrays |= {f"kept_{name}": values for name, values in outcomes._asdict().items()}
    # A fixed name, so that killed runs leave one stray file at most.
    partial = path.with_name(path.name + ".partial")
    with partial.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def check_writable(path: Path) -> None:
    """Fail before any work is done, not at the first save."""
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"checkpoint {path} cannot be written: {error.strerror}.") from None


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other studies off a checkpoint. The system frees the lock if this process is killed.

    Where no lock can be had, as in a read-only folder or on some network disks, there is none.
    """
    name = path.with_name(path.name + ".lock")
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(name.open("ab"))
            _lock(file.fileno())
            # The last holder may have removed the file between the two lines above.
            taken = not (name.exists() and os.path.samestat(name.stat(), os.fstat(file.fileno())))
        except OSError as error:
            taken = isinstance(error, BlockingIOError)
        if taken:
            raise ValueError(
                f"checkpoint {path} is in use by another study. Wait for it to end, name another "
                "path, or read how far it has come with jo.Study.load."
            )
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                name.unlink()


def _lock(descriptor: int) -> None:
    """Raise `BlockingIOError` if another holds the file."""
    if os.name == "nt":
        import msvcrt

        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class _NewerFormatError(ValueError):
    pass


def _read(path: Path) -> Record:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if archive.zip is not None and archive.zip.testzip():
            raise zipfile.BadZipFile("a checksum does not match")
        header = json.loads(archive["header"].tobytes())
        if header["format"] > FORMAT:
            raise _NewerFormatError(
                f"checkpoint {path} has format {header['format']}, and this jaxout reads up to "
                f"{FORMAT}. Upgrade jaxout."
            )
        settings, done = header["settings"], header["done"]
        tally = Tally(*(archive[name] for name in Tally._fields))
        fields = Outcome._fields if settings["keep"] else ()
        kept = [archive[f"kept_{name}"] for name in fields]
        entries = len(settings["names"])
        if tally.mean.shape != (entries, len(SCORES)) or any(len(v) != done for v in kept):
            raise ValueError("its arrays do not match its header")
        return Record(settings, done, tally, [Outcome(*kept)] if kept else [], archive["probe"])


def load(path: Path) -> Record:
    """Read a checkpoint, or say why it cannot be trusted."""
    try:
        return _read(path)
    except (_NewerFormatError, FileNotFoundError, PermissionError):
        raise
    except (zipfile.BadZipFile, *_DAMAGE) as error:
        raise ValueError(
            f"checkpoint {path} is damaged or is not a study's checkpoint ({error}). "
            "It was left as it is; remove it or name another path."
        ) from None


def check_same_study(saved: Record, fresh: Record, path: Path) -> None:
    """Refuse to mix the replications of two studies."""

    def refuse(reason: str) -> None:
        raise ValueError(
            f"checkpoint {path} belongs to another study: {reason}. Name another path."
        )

    for name, stored in saved.settings.items():
        if not _same(stored, fresh.settings[name]):
            refuse(f"its {name} is {stored}, not {fresh.settings[name]}")
    if saved.probe is None or fresh.probe is None:
        return
    # Another device rounds otherwise, and may tip a rare replication's decisions: hence a median.
    _, half_width, variance = np.moveaxis(np.abs(saved.probe), -1, 0)
    scale = np.stack([half_width + 0.01 * np.abs(saved.probe[..., 0]), half_width, variance], -1)
    with np.errstate(invalid="ignore"):
        close = np.abs(fresh.probe - saved.probe) <= 1e-4 * np.nan_to_num(scale, nan=np.inf)
    close |= np.isclose(fresh.probe, saved.probe, rtol=0, atol=0, equal_nan=True)
    for name, agrees in zip(saved.settings["names"], close.all(-1).mean(0), strict=True):
        if agrees < 0.75:
            refuse(f"the process or {name!r} gives other numbers on the same replications")


def _same(stored: object, given: object) -> bool:
    if isinstance(stored, list) and isinstance(given, list):
        return len(stored) == len(given) and all(map(_same, stored, given))
    if isinstance(stored, float) and isinstance(given, float):
        return bool(np.isclose(stored, given, rtol=1e-9, atol=0))
    return stored == given
