"""Descriptive estimators and tests, one to a file."""
