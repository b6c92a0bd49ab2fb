"""Writes files so that a failure never leaves half of one, or harms one that exists."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from sdrsic.errors import InputError, SdrsicError
from sdrsic.system.inputs import note_output
from sdrsic.system.interrupts import stop_on_signals, uninterrupted

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class DiskFull(SdrsicError):
    """There is no room for an output."""


def check_writable(path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Raise the InputError that writing `path` would, so that it comes before the work."""
    path = Path(path)
    note_output(path)
    try:
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "not a regular file"
            raise InputError(f"{path} is {kind}; name a file to write.")
        if path.exists() and not overwrite:
            raise _exists(path)
        folder = nearest_folder(path)
        if not folder.is_dir():
            raise InputError(f"cannot write {path}: {folder} is a file; choose another folder.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {path}: {folder} is read-only; choose another folder.")
    except (OSError, RuntimeError) as error:  # RuntimeError is a loop of links.
        raise _unwritable(path, error) from None


def nearest_folder(path: Path) -> Path:
    """The innermost of `path`'s folders that exists. Writing makes the others."""
    return next(filter(Path.exists, path.resolve().parents))


def write_text(path: str | os.PathLike[str], text: str, *, overwrite: bool) -> None:
    """In UTF-8, and with the same line ends on every system."""
    with atomic_write(path, overwrite=overwrite) as file:
        file.write(text.encode(errors="backslashreplace"))  # A file's name may be no Unicode.


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the name `path` only if the block ends without an error."""
    with atomic_write_all([path], overwrite=overwrite) as (file,):
        yield file


@contextmanager
def atomic_write_all(
    paths: Sequence[str | os.PathLike[str]], *, overwrite: bool
) -> Iterator[list[BinaryIO]]:
    """Like `atomic_write` for files that belong together: all appear, or none.

    They appear in the order given, so put data before the files that describe it.
    """
    for path in paths:
        check_writable(path, overwrite=overwrite)
    targets = [Path(path).resolve() for path in paths]
    drafts = [_hidden_beside(target, "part") for target in targets]
    # SIGTERM would otherwise end the process on the spot, and leave the drafts behind.
    with stop_on_signals(), reporting_full_disk(paths[-1]), _folders_for(targets):
        try:
            with ExitStack() as stack:
                files = [
                    stack.enter_context(_create(*pair))
                    for pair in zip(drafts, targets, strict=True)
                ]
                yield files
                for file in files:
                    if not file.closed:
                        file.flush()
                        os.fsync(file.fileno())
            with uninterrupted():
                _publish(drafts, targets, overwrite)
        finally:
            for draft in drafts:
                with suppress(OSError):
                    draft.unlink()


@contextmanager
def reporting_full_disk(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn running out of room into a message about `path`; other errors pass."""
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise DiskFull(
            f"cannot write {path}: {error.strerror}. Nothing was changed; "
            "free some space or write to another disk."
        ) from None


@contextmanager
def _folders_for(targets: list[Path]) -> Iterator[None]:
    """Make the folders that are missing, and take them away again if they stay empty."""
    missing = sorted({f for target in targets for f in target.parents if not f.exists()})
    try:
        for folder in missing:
            with suppress(OSError):  # Creating the file in it will say why.
                folder.mkdir()
        yield
    finally:
        for folder in reversed(missing):
            with suppress(OSError):
                folder.rmdir()


def _create(draft: Path, target: Path) -> BinaryIO:
    try:
        file = draft.open("x+b")
    except OSError as error:
        if error.errno in NO_ROOM:
            raise
        raise _unwritable(target, error) from None
    with suppress(OSError):  # A private file stays private when it is replaced.
        draft.chmod(target.stat().st_mode & 0o777)
    return file


def _publish(drafts: list[Path], targets: list[Path], overwrite: bool) -> None:
    old_files = []
    try:
        with ExitStack() as undo:
            if overwrite and len(targets) > 1:
                # Old descriptions go first, so that not even a crash pairs them with new data.
                for target in filter(Path.exists, reversed(targets)):
                    old_files.append(target.rename(_hidden_beside(target, "old")))
                    undo.callback(old_files[-1].replace, target)
            for draft, target in zip(drafts, targets, strict=True):
                if overwrite:
                    draft.replace(target)
                else:
                    _claim(draft, target)
                undo.callback(target.unlink)
            undo.pop_all()
    except OSError as error:
        if error.errno in NO_ROOM:
            raise
        raise _unwritable(target, error) from None
    for old in old_files:
        old.unlink()


def _claim(draft: Path, target: Path) -> None:
    """Unlike a rename, a link fails if someone took the name while we were writing."""
    try:
        os.link(draft, target)
    except OSError:  # Taken, or a file system without links.
        if target.exists():
            raise _exists(target) from None
        draft.rename(target)


def _hidden_beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}.{suffix}")


def _exists(path: Path) -> InputError:
    return InputError(f"{path} exists; choose another name, or pass --force to overwrite it.")


def _unwritable(path: Path, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"cannot write {path}: {reason}; choose another name or folder.")
