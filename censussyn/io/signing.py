"""Pickles that only a holder of the user's key can have written, since loading one runs whatever code it names.

The key is never in the output. Workers get one derived for the run with their tasks, which are pickles themselves.
"""

import hmac
import io
import os
import pickle
import secrets
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from censussyn.errors import Damaged, Stopped
from censussyn.io import paths
from censussyn.io.paths import AnyPath

_VARIABLE = "CENSUSSYN_KEY"
_MIN_KEY_LENGTH = _SIGNATURE_BYTES = 32
_KEY_OF_PROCESS = secrets.token_bytes(32)


@dataclass(frozen=True, repr=False)
class Signer:
    key: bytes

    @classmethod
    def of_user(cls, warn: Callable[[str], None]) -> "Signer":
        # A fault here is `Stopped`, since an `InputError` would discard the run's finished work.
        if given := os.environ.get(_VARIABLE):
            key, source = os.fsencode(given), _VARIABLE
        else:
            try:
                file = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "censussyn", "key")
                key, source = _kept_key(file), str(file)
            except (OSError, RuntimeError):
                warn(f"Your home folder can't keep a key, so this run can't be continued if it stops. Set {_VARIABLE}.")
                return cls(_KEY_OF_PROCESS)
        if len(key := key.strip()) < _MIN_KEY_LENGTH:
            raise Stopped(f"{source} must hold at least {_MIN_KEY_LENGTH} random characters.")
        return cls(key)

    def within(self, *scope: str) -> "Signer":
        """A signer whose files pass in this scope alone, and whose key does not give this one away."""
        return Signer(hmac.digest(self.key, repr(scope).encode(), "sha256"))

    def _signature(self, path: AnyPath, data: bytes | memoryview) -> bytes:
        # With the end of its path, so that one file can't stand in for another, and yet the output can be moved.
        return hmac.digest(self.within(path.parent.name, path.name).key, data, "sha256")

    def save(self, path: AnyPath, value: object, *, flush: bool = False) -> None:
        cloudpickle.dump(value, data := io.BytesIO(), protocol=5)  # a plug-in may be defined in a script
        # A view that outlived its use, as under Dask's profiler, would keep the buffer from growing.
        with data.getbuffer() as pickled:
            signature = self._signature(path, pickled)
        data.write(signature)
        paths.write(path, data.getbuffer(), flush=flush)

    def load(self, path: AnyPath) -> Any:
        """Whatever `save` wrote to this path."""
        try:
            signed = memoryview(paths.read(path))
        except FileNotFoundError:
            raise Damaged(f"The working file {path} is missing.") from None
        data, signature = signed[:-_SIGNATURE_BYTES], signed[-_SIGNATURE_BYTES:]
        if not hmac.compare_digest(signature, self._signature(path, data)):
            raise Damaged(
                f"The working file {path} is cut short, altered, or signed with another key. If another user or "
                f"machine began the run, continue it there, or set {_VARIABLE} to its key."
            )
        return pickle.loads(data)


def _kept_key(file: Path) -> bytes:
    if not file.exists():
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=file.parent) as new:  # which only its owner can read
            new.write(secrets.token_hex(32).encode())
            new.flush()
            os.fsync(new.fileno())
            with suppress(FileExistsError):  # of two runs that start at once, the first one's key holds
                os.link(new.name, file)
    return file.read_bytes()
