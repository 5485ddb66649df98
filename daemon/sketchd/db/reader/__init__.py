"""Reading series, and adding them up over a window."""
