"""The one pipeline from input to the database, and the sources that feed it."""
