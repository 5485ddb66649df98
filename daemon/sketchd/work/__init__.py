"""Long work in short pieces, which share the event loop with ingest."""
