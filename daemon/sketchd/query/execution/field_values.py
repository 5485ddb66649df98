"""The values of fields and labels, for each row of a listing. Where a series has both, its label counts."""

from collections.abc import Sequence

import numpy as np

from sketchd.db.reader.records import Listing
from sketchd.db.reader.series import SeriesSet
from sketchd.model.fields import shortened
from sketchd.model.messages import SketchdError, spell
from sketchd.query.language.syntax import Matcher
from sketchd.sketches.arrays import Hashes, Integers, Mask
from sketchd.sketches.field_table import KEY, value_hash
from sketchd.sketches.segments import numbered
from sketchd.work.pacing import paced, take_bytes

_VALUE_BYTES = 200


class Values:
    def __init__(self, series: SeriesSet, listing: Listing) -> None:
        self._series, self.listing = series, listing

    @property
    def labels(self) -> list[str]:
        return [name for name in self._series.index.labels if self._series.codes(name).any()]

    def hashes(self, name: str) -> Hashes:
        """Equal where the values are, and 0 where there is none."""
        memo = self.listing.memo
        if name not in memo:
            if name == KEY and not self.listing.table.lengths[:, 0].all():
                raise SketchdError(
                    "unsupported", "a matcher on `key` needs updates with fields, and some have none"
                )
            memo[name] = self.listing.table.value_hashes(name)
            if (codes := self._series.codes(name)).any():
                present, places = np.unique(codes, return_inverse=True)
                texts = self._series.index.labels[name].values[present].tolist()
                labels = np.array([value_hash(name, one.encode()) for one in paced(texts)], np.uint64)
                labels = labels[places][self.listing.places]
                memo[name] = np.where(labels, labels, memo[name])
        return memo[name]

    def texts(self, name: str, rows: Integers) -> list[str]:
        take_bytes(_VALUE_BYTES * len(rows))
        numbers, firsts = numbered(self.hashes(name)[rows])
        rows, table = rows[firsts], self.listing.table
        (starts, ends), text = table.spans(name), table.text.data
        spans = zip(starts[rows].tolist(), ends[rows].tolist(), strict=True)
        texts = np.array([spell(bytes(text[start:end])) for start, end in paced(spans)], object)
        if (codes := self._series.codes(name)[self.listing.places[rows]]).any():
            texts = np.where(codes, self._series.index.labels[name].values[codes], texts)
        return list(texts[numbers])

    def passing(self, matchers: Sequence[Matcher]) -> Integers:
        rows = np.arange(len(self.listing.places))
        for matcher in paced(matchers):
            rows = rows[self._accepted(matcher, rows)]
        return rows

    def _accepted(self, matcher: Matcher, rows: Integers) -> Mask:
        name, hashes = matcher.label, self.hashes(matcher.label)[rows]
        if matcher.pattern or "\\x" in matcher.text:  # That may spell a byte which is not UTF-8.
            numbers, firsts = numbered(hashes)
            return np.fromiter(map(matcher.accepts, paced(self.texts(name, rows[firsts]))), np.bool_)[numbers]
        text = matcher.text.encode(errors="surrogatepass")
        is_equal = (hashes == value_hash(name, text)) | (hashes == value_hash(name, shortened(text)))
        return np.asarray(is_equal != matcher.negated)
