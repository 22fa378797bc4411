"""Outcome models, and the estimators that solve their equations on any view of the data."""
