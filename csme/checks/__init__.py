"""Reasons to doubt a fit, which become its warnings."""
