"""Choosing the rows to label, and the sheet on which they are labeled."""
