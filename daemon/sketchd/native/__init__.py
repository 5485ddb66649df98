"""What compiled code stands on: the compiler and its cache, hashing, and the process's memory."""
