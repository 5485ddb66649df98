"""One run of `send`: each input in turn moves to the daemon, a block at a time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from sketchd.cli.output import warn
from sketchd.cli.sending.capture import send_capture
from sketchd.cli.sending.delivery import Delivery
from sketchd.cli.sending.input_file import InputFile
from sketchd.cli.sending.opening import Capture, Lines, Table, open_input
from sketchd.cli.sending.request import Request
from sketchd.cli.sending.table import TableSender
from sketchd.formats.tables.rows import no_such_column
from sketchd.formats.tables.text import Block
from sketchd.model.messages import SketchdError

_CAPTURE_READ_BYTES = 1 << 20  # Each read is one post, and packets take more bytes than rows.
_RECORDED_TIME = re.compile(
    rb'(?:[ \t]t=|"t"\s*:\s*)([0-9]{1,11}(?:\.[0-9]*)?(?:[eE][-+]?[0-9]{1,2})?)(?![0-9])'
)


class Job:
    def __init__(self, request: Request, sources: Sequence[InputFile], delivery: Delivery) -> None:
        self._request, self._sources, self._delivery = request, sources, delivery
        self._unseen: list[str] | None = None
        """The wanted columns that no row has had. None before the first table."""
        self._columns: Sequence[str] = ()

    def run(self) -> None:
        # What is wrong with a later file must not come to light when the first has been counted.
        for source in self._sources[1:]:
            if again := source.again():
                with suppress(EOFError):
                    self._open(again, is_a_trial=True)
        for source in self._sources:
            self._delivery.begin(source.name, is_one_of_several=len(self._sources) > 1)
            with suppress(EOFError):
                self._send(source)
            if source.was_cut_off:
                cause = f"{source.name} is cut off inside its {source.compression} data"
                self._delivery.note(f"{cause}; what came before the cut was sent")
            self._delivery.flush()
        if self._unseen:
            raise no_such_column(self._unseen[0], self._columns)

    def _open(self, source: InputFile, *, is_a_trial: bool = False) -> Capture | Lines | Table:
        try:
            return open_input(self._request, source, (lambda _: None) if is_a_trial else self._delivery.note)
        except SketchdError as error:
            if len(self._sources) == 1 or source.name in error.message:
                raise
            raise SketchdError(error.code, f"{source.name}: {error.message}") from None

    def _send(self, source: InputFile) -> None:
        match self._open(source):
            case Capture(files):
                source.read_bytes = _CAPTURE_READ_BYTES
                for file in files:
                    send_capture(_until_cut(file), self._delivery, self._request.exporter or source.name)
            case Lines(text):
                _send_lines(text, self._delivery)
            case Table() as table:
                sender = TableSender(table, source, self._delivery)
                if self._unseen is None:
                    self._prepare(table)
                try:
                    sender.send()
                finally:
                    self._see(table)

    def _prepare(self, table: Table) -> None:
        """A column that may come late is looked for before anything counts, if the input can be reread."""
        self._unseen, self._columns = list(table.reader.unseen), table.reader.columns
        copies = [source.again() for source in self._sources if self._unseen and not source.is_followed]
        if copies and all(copies):
            for copy in filter(None, copies):
                self._look_through(copy)
            if self._unseen:
                raise no_such_column(self._unseen[0], self._columns)
        for column in self._unseen:
            warn(f"so far {no_such_column(column, self._columns).message}")
        for mapping in self._request.mappings:
            if mapping.is_whole_row:
                self._delivery.make_room_for_whole_rows(str(mapping.stream))

    def _look_through(self, source: InputFile) -> None:
        with suppress(EOFError):
            if self._unseen and isinstance(table := self._open(source, is_a_trial=True), Table):
                for _ in table.rows:
                    self._see(table)
                    if not self._unseen:
                        return

    def _see(self, table: Table) -> None:
        self._unseen = [column for column in self._unseen or () if column in table.reader.unseen]
        self._columns = self._columns or table.reader.columns


def _send_lines(text: Iterable[Block], delivery: Delivery) -> None:
    for block in text:
        for reject in block.rejects:
            delivery.reject(reject)
        lines = block.lines
        if delivery.pacer is None:
            delivery.add(lines, range(block.first, block.first + len(lines)))
        else:
            for number, line in enumerate(lines, block.first):
                if not line.lstrip().startswith(b"#") and (times := _RECORDED_TIME.findall(line)):
                    delivery.wait_for(float(times[-1]))
                delivery.add([line], [number])
        delivery.flush()


def _until_cut(chunks: Iterator[bytes]) -> Iterator[bytes]:
    with suppress(EOFError):
        yield from chunks
