"""What runs keep on disk: SQLite, the codec, what identifies a run, and reading runs back."""
