"""What a series keeps from before its tail, and how that is divided in time."""
