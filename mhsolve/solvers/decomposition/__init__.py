"""`dw`: Dantzig-Wolfe's master and its pricing."""
