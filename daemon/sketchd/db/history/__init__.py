"""The past of every series: made as tails fold, kept in Parquet files, and read back on demand."""
