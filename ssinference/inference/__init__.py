"""From estimates and their influence functions to tests and intervals."""
