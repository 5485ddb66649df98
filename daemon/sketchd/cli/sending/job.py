"""One run of `send`: settle the format, then move the input to the daemon a block at a time."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from sketchd.cli.sending.capture import is_capture, send_capture
from sketchd.cli.sending.delivery import Delivery
from sketchd.cli.sending.detection import detect_format, has_content, refuse_foreign
from sketchd.cli.sending.input_file import InputFile
from sketchd.cli.sending.request import Request
from sketchd.cli.sending.table import send_table
from sketchd.formats.encoding import GUESSES, WINDOWS_1252
from sketchd.formats.tables.text import Block, blocks, peek
from sketchd.model.messages import SketchdError

_CAPTURE_READ_BYTES = 1 << 20  # Each read is one post, and packets take more bytes than rows.
_RECORDED_TIME = re.compile(
    rb'(?:[ \t]t=|"t"\s*:\s*)([0-9]{1,11}(?:\.[0-9]*)?(?:[eE][-+]?[0-9]{1,2})?)(?![0-9])'
)


def run(request: Request, source: InputFile, delivery: Delivery) -> None:
    with suppress(EOFError):
        _send_files(request, source, delivery)
    if source.was_cut_off:
        delivery.note(f"{source.name} is cut off inside its gzip data; what came before the cut was sent")
    delivery.flush()


def _send_files(request: Request, source: InputFile, delivery: Delivery) -> None:
    files = source.files()
    head, chunks = peek(next(files))
    files = chain([chunks], files)
    if request.format == "pcap" or (request.format is None and is_capture(head)):
        _refuse_columns(request, "a capture goes through the daemon's [[mappings]]")
        source.read_bytes = _CAPTURE_READ_BYTES
        for file in files:
            send_capture(_until_cut(file), delivery, request.exporter or source.name)
    else:
        refuse_foreign(head, source.name)
        text = chain.from_iterable(blocks(file, request.encoding) for file in files)
        _send_text(request, source, text, delivery)


def _send_text(request: Request, source: InputFile, text: Iterator[Block], delivery: Delivery) -> None:
    if request.exporter is not None:
        raise SketchdError("bad_argument", f"--exporter is for captures, and {source.name} is not one")
    lines: list[str] = []
    for block in text:
        lines = [line for _, line in block.numbered()]
        # In a table, a line that begins with `#` may be a row.
        if block.rejects or any(map(str.strip if request.maps_columns else has_content, lines)):
            text = chain([block], text)
            break
    else:
        return
    format_name = request.format or detect_format(lines, source.name, request.maps_columns)
    if format_name == "lines":
        _refuse_columns(request, "protocol lines name their own streams and keys")
        _send_lines(_noting_guesses(text, delivery, keeps_bytes=True), delivery)
    else:
        send_table(format_name, request, source, _noting_guesses(text, delivery), delivery)


def _noting_guesses(text: Iterable[Block], delivery: Delivery, keeps_bytes: bool = False) -> Iterator[Block]:
    for block in text:
        if keeps_bytes and block.encoding == WINDOWS_1252:
            delivery.note(
                "lines that are not UTF-8 kept their bytes; `--encoding cp1252` converts Windows-1252"
            )
        elif name := GUESSES.get(block.encoding):
            delivery.note(f"text that is not UTF-8 was read as {name}; `--encoding` names another")
        yield block


def _send_lines(text: Iterable[Block], delivery: Delivery) -> None:
    for block in text:
        for reject in block.rejects:
            delivery.reject(reject)
        if delivery.pacer is None:
            delivery.add(block.lines, range(block.first, block.first + len(block.lines)))
        else:
            for number, line in enumerate(block.lines, block.first):
                if not line.lstrip().startswith(b"#") and (times := _RECORDED_TIME.findall(line)):
                    delivery.wait_for(float(times[-1]))
                delivery.add([line], [number])
        delivery.flush()


def _refuse_columns(request: Request, reason: str) -> None:
    if request.maps_columns:
        raise SketchdError("bad_argument", f"--stream and the column flags do not apply: {reason}")


def _until_cut(chunks: Iterator[bytes]) -> Iterator[bytes]:
    with suppress(EOFError):
        yield from chunks
