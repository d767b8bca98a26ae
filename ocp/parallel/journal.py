"""The file in which a study's rows are stored as they finish, so that a killed run can resume.

It is JSON Lines. The first line says which study this is. Each other line is one row with a
checksum; a line that a kill cut short fails it, and that row is computed again.
"""

from __future__ import annotations

import errno
import hashlib
import json
import os
import sys
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import IO, Any

from ocp.errors import ModelError
from ocp.files import PathLike, as_path
from ocp.model.problem import Problem
from ocp.model.tables import NAMING
from ocp.named import Named

FORMAT = "epi-ocp rows"
VERSION = 1
_SYNC_SECONDS = 5.0


def digest(data: Any) -> str:
    """A short fingerprint of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()[:20]


def model_digest(problem: Problem) -> str:
    """The fingerprint of a problem's mathematics. Titles, labels and comments may change."""
    tables = problem.stated.tables
    bare: dict[str, Any] = {
        table: Named(
            (name, replace(entry, label="", unit="", assumed=False))
            for name, entry in getattr(tables, table).items()
        )
        for table in NAMING
    }
    data = replace(tables, **bare).to_data()
    aside = ("title", "source", "claims", "scenarios", "uncertainty")
    return digest({key: part for key, part in data.items() if key not in aside})


class Journal:
    """The rows of one study in `folder`/`name`-rows.jsonl. With no folder, nothing is stored."""

    def __init__(self, folder: PathLike | None, name: str, study: Mapping[str, Any]) -> None:
        if not isinstance(folder, str | os.PathLike | None):
            raise ModelError(f"out is {folder!r}. Give the path of a folder.")
        self.path = None if folder is None else as_path(folder) / f"{name}-rows.jsonl"
        self._head = {"format": FORMAT, "version": VERSION, "study": json.loads(json.dumps(study))}
        self._file: IO[bytes] | None = None
        self._begun, self._synced = False, time.monotonic()

    def __enter__(self) -> Journal:
        if self.path is not None:
            try:
                with self._explained():
                    self.path.parent.mkdir(parents=True, exist_ok=True)
                    self._file = self.path.open("a+b")
                    self._lock(self._file)
                    self._begun = self._check_head(self._file)
            except BaseException:
                self.__exit__()
                raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            with suppress(OSError), self._file:
                os.fsync(self._file.fileno())

    def stored(self) -> Iterator[tuple[int, Any]]:
        """Each whole row of earlier runs, with its index. Read these before adding any."""
        if self._file is None or not self._begun:
            return
        with self._explained():
            self._file.seek(0)
            end = len(self._file.readline())
            for line in self._file:
                if not line.endswith(b"\n"):
                    break
                end += len(line)
                body, _, check = line.rpartition(b', "check": ')
                if check.rstrip(b"}\r\n") == b"%d" % zlib.crc32(body):
                    entry = json.loads(line)
                    yield entry["index"], entry["row"]
            self._file.truncate(end)

    def add(self, index: int, row: Any) -> None:
        """Store a row. It survives a kill at once, and a power cut within seconds."""
        if self._file is None:
            return
        body = json.dumps({"index": index, "row": row}).encode()[:-1]
        with self._explained():
            if not self._begun:  # only now, so that a study which never starts claims no folder
                self._file.truncate(0)
                self._file.write(json.dumps(self._head).encode() + b"\n")
                self._begun = True
            self._file.write(b'%s, "check": %d}\n' % (body, zlib.crc32(body)))
            self._file.flush()
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def _lock(self, file: IO[bytes]) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # others: a file system with no locks
                raise ModelError(
                    f"{self.path}: another run is writing here. Wait for it, or choose another "
                    "folder."
                ) from None

    def _check_head(self, file: IO[bytes]) -> bool:
        """Whether the file holds this study already. Refuses one that holds anything else."""
        file.seek(0)
        line = file.readline(10**7)
        if not line.endswith(b"\n") and json.dumps(self._head).encode().startswith(line):
            return False
        remedy = "Choose another folder, or delete this file to start afresh."
        try:
            head = json.loads(line)
            theirs = dict(head["study"])
            known = (head["format"], head["version"]) == (FORMAT, VERSION)
        except (ValueError, KeyError, TypeError, RecursionError):
            known = False
        if not known:
            raise ModelError(f"{self.path}: these are not rows that this release stored. {remedy}")
        ours = self._head["study"]
        if changed := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
            raise ModelError(
                f"{self.path}: its rows belong to a different study, and cannot be resumed. "
                f"What differs: {', '.join(changed)}. {remedy}"
            )
        return True

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ModelError(
                f"{self.path}: rows cannot be stored ({error.strerror}). Make room or choose "
                "another folder; rows that were stored are kept."
            ) from None
