"""One model fitted to each of many groups, all in the same passes."""
