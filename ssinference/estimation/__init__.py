"""Arrays in, arrays out: sums, the adjustment, covariances and the bootstrap."""
