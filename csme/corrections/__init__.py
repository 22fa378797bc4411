"""The corrections: a class each, with what it applies to, how it solves and what it says."""
