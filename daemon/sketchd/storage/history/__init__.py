"""Keeps history's files: seals batches, merges and coarsens, and stays within the disk's budget."""
