"""The repeated model's recursion: a sequence of static programs, and the certificate for them all."""
