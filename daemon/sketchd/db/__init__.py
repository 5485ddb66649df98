"""Named series: where updates go in, and what readers get out."""
