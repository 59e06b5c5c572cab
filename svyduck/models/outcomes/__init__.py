"""Models of a response that is a category or an overdispersed count."""
