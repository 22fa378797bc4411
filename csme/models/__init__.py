"""The public constructors, and `load`."""
