"""Files of rows: tables, JSON, logs and change events, as people really save them.

`sketchd send` runs these, so they never load numba, and load pyarrow only for input that repays it. `text`
cuts bytes into blocks of lines, a reader picks the wanted cells out of those, and `numbers` and `dates` give
the cells their meaning.
"""
