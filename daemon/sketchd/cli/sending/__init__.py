"""What `sketchd send` does: `input_file` reads, `opening` picks the format, `conversion` and `bulk` make
updates of rows, and `delivery` posts them and keeps the tally that `summary` prints.
"""
