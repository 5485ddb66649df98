"""Following PostgreSQL by logical replication. Only `settings` and `source` load without psycopg."""
