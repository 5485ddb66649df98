"""Where decoders' remarks go: skips to the status, and cautions to answers."""

from collections import Counter

from sketchd.ingest.pipeline import Pipeline
from sketchd.model.batch import Remarks


class RemarkLog:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self.skipped_by_reason: Counter[str] = Counter()

    def note(self, remarks: Remarks) -> None:
        """After their batch was submitted."""
        self.skipped_by_reason.update(remarks.skipped)
        for caution in remarks.cautions:
            self._pipeline.warn(*caution)
