"""The saved file: what it holds, how that is encoded, and reading every released format."""
