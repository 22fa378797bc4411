"""The likelihood of a row, summed over the true values that it may have."""
