"""Importing this loads all that a daemon needs. One that is forked from here starts in a moment."""

import gc

import sketchd.cli  # noqa: F401
from sketchd.app import lifecycle
from sketchd.app.config import load_config
from sketchd.formats.lines import BodyDecoder
from sketchd.storage.codec import rows, summaries

_service = lifecycle.Service(load_config(None, {}, {}))
_service.engine.warm_up()
BodyDecoder.warm_up(_service.lines)
rows.warm_up()
summaries.warm_up()
gc.freeze()
