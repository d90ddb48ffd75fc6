"""One reader for each file format. Each yields `FileRecord`s, and checks no chemistry."""
