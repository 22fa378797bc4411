"""Reading and checking what a model was given, into one value that never changes."""
