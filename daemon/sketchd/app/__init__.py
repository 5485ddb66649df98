"""The daemon as a program: its config, its wiring, start and stop."""
