"""What the buckets and the sampled keys of a numeric stream say about its values."""
