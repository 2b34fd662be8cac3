"""The repeated model's recursion: a sequence of static programs, under one certificate."""
