"""The values that all other packages pass around. Loads no numba."""
