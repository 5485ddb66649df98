"""From a query's tree to its rows: series, windows, limits and warnings."""
