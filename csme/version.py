"""The release, which the build and saved files both read."""

__version__ = "0.5.0"
