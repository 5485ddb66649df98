"""The latest updates of each series, and folding them into its sketches."""
