"""Log-linear models for a table of any number of variables (Binder 1983, section 4.4)."""
