"""What a rerun needs, kept so that a crash at any moment costs only unfinished blocks."""
