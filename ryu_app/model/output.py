"""Writing a file whole or not at all. click's atomic file will not do: it renames after a failed write too."""

from __future__ import annotations

import os
import secrets
import stat
import sys
from pathlib import Path

from ryu_app.model.errors import InputError

_STANDARD_OUTPUT = ("-", "/dev/stdout")


def write_file(path: str | os.PathLike[str], content: str | bytes, *, secret: bool = False) -> None:
    """Replace a file, keeping its mode and owner, or raise InputError and leave the file as it was.

    Text is written as UTF-8. ``-`` is standard output. A link is followed, and a pipe or device is written to.
    A new ``secret`` file can be read only by its maker, and an old one is not replaced if its owner would change.
    """
    name = os.fspath(path)
    data = content.encode() if isinstance(content, str) else content
    try:
        if name in _STANDARD_OUTPUT:
            sys.stdout.flush()
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        elif _is_stream(name):
            with open(name, "ab") as stream:
                stream.write(data)
        else:
            _replace(Path(os.path.realpath(name)), data, secret)
    except BrokenPipeError:
        raise  # the reader has seen enough, as with `| head`; click ends quietly
    except OSError as error:
        raise InputError(name, f"cannot be written: {error.strerror}") from None


def _is_stream(name: str) -> bool:
    """Whether a name is a pipe, a device, or an open descriptor, whose file may hold other output."""
    return name.startswith(("/dev/stderr", "/dev/fd/", "/proc/")) or (os.path.exists(name) and not os.path.isfile(name))


def _replace(file: Path, data: bytes, secret: bool) -> None:
    temporary = file.with_name(f".pathfold-{secrets.token_hex(8)}")
    descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if secret else 0o666)
    try:
        with open(descriptor, "wb") as new:
            if os.path.lexists(file):
                _copy_permissions(file.stat(), descriptor, must_keep_owner=secret)
            new.write(data)
            new.flush()
            os.fsync(descriptor)
        os.replace(temporary, file)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, descriptor: int, must_keep_owner: bool) -> None:
    try:
        os.fchown(descriptor, old.st_uid, old.st_gid)
    except PermissionError:
        if must_keep_owner:
            raise
    os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
