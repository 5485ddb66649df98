"""Standing queries: their schedule, their alerts and the event log. No I/O, and time is passed in."""
