"""Importing this loads all that a daemon needs. One that is forked from here starts in a moment."""

import gc

import sketchd.app.lifecycle
import sketchd.cli  # noqa: F401
from sketchd import Engine
from sketchd.formats.lines import BodyDecoder, LineDecoder
from sketchd.storage.codec import rows, summaries
from sketchd.storage.history import warm_up as history

Engine().warm_up()
BodyDecoder.warm_up(LineDecoder(0))
rows.warm_up()
summaries.warm_up()
history.warm_up()
gc.freeze()
