"""The eight models: their options, and the one road from tables to results."""
