"""What is computed from a finished fit: margins, predictions, totals and the bootstrap."""
