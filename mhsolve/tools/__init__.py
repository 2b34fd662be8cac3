"""What the commands do besides solving once. Each returns plain data, and none prints."""
