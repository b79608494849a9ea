"""Paths and bytes to tables: delimited text, spreadsheets and statistical packages."""
