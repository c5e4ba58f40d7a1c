"""Outputs are checked before the work starts, and appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

FilePath = str | os.PathLike


def check_output(path: FilePath, *, inputs: Iterable[FilePath | None] = (), suffixes: Iterable[str] = ()) -> Path:
    """Raise unless `path` can be written, is none of the inputs, and ends in one of the suffixes, if any are given."""
    path, suffixes = Path(path), tuple(suffixes)
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(suffixes)}")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")
    for source in inputs:
        if source is not None and path.exists() and Path(source).exists() and path.samefile(source):
            raise ValueError(f"cannot write {path}: it is also an input")
    probe = _draft(path)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
    return path


@contextmanager
def atomic(path: FilePath) -> Iterator[Path]:
    """A temporary path with the same suffix, which replaces `path` if the block ends well and vanishes if not."""
    target = check_output(path).resolve()
    draft = _draft(target)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _draft(path: Path) -> Path:
    return path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix.lower()}")
