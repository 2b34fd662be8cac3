"""Results as text and pictures. Everything here works from a Result or a tool's plain data."""
