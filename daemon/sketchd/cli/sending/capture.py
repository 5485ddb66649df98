"""Sends a pcap or pcapng capture in pieces. The daemon decodes them, so that its mappings apply."""

from collections.abc import Iterator

from sketchd.cli.sending.delivery import Delivery
from sketchd.formats.captures.framing import is_capture
from sketchd.formats.captures.pieces import CaptureSplitter
from sketchd.model.messages import Reject

__all__ = ["is_capture", "send_capture"]

_REPLAY_STEP_SECONDS = 0.05  # A replayed packet goes at most this early, in one post with those before it.


def send_capture(chunks: Iterator[bytes], delivery: Delivery, exporter: str) -> None:
    splitter = CaptureSplitter(delivery.pacer.speed * _REPLAY_STEP_SECONDS if delivery.pacer else None)
    packets = 0
    for chunk in chunks:
        for piece in splitter.feed(chunk):
            if piece.time is not None:
                delivery.wait_for(piece.time)
                delivery.note_age(piece.time)
            delivery.packets(piece.body, exporter, packets)
            packets += piece.packets
        if splitter.damaged:
            break
    if packets and not (delivery.accepted or delivery.rejected):
        delivery.note("no packet is IP with the columns and values that the daemon's [[mappings]] ask for")
    if fault := splitter.finish():
        delivery.reject(Reject(line=packets + 1, code="bad_capture", reason=fault))
        if packets:
            delivery.note(f"{fault}; the {packets:,} packets before that were sent")
