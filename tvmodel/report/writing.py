"""Files written whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from pathlib import Path

from tvmodel.errors import TVModelError

PathLike = str | os.PathLike[str]


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    """Write beside the target, then rename, so that a failure leaves any earlier file as it was."""
    target, content = Path(path).expanduser(), text.encode(encoding, "backslashreplace")
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(content)  # a device or a pipe, which cannot be replaced
            return
        target = target.resolve()
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}")
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise TVModelError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror}. Choose another place."
        ) from None
