"""What runs keep on disk: SQLite, the records' schema, a run's identity, and reading runs back."""
