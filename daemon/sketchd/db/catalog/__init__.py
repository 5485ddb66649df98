"""Which streams and series exist, and which of them an update belongs to."""
