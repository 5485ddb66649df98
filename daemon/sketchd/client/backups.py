"""Downloads a backup, and checks it on the way."""

import contextlib
import os
from pathlib import Path
from typing import BinaryIO

from sketchd.client.files import replacing
from sketchd.client.transport import Transport
from sketchd.model.backup_file import Reader
from sketchd.model.messages import SketchdError


def download(transport: Transport, file: str | os.PathLike[str] | BinaryIO) -> int:
    opened = replacing(Path(file)) if isinstance(file, str | os.PathLike) else contextlib.nullcontext(file)
    size = 0
    with opened as output, transport.reading("/v1/backup") as read:

        def copy(most: int) -> bytes:
            nonlocal size
            output.write(piece := read(most))
            size += len(piece)
            return piece

        try:
            for _ in Reader(copy).files():
                pass
        except SketchdError as error:
            code = "unexpected_reply" if error.code == "bad_file" else error.code
            raise SketchdError(code, f"the backup from {transport.url} failed: {error.message}") from None
    return size
