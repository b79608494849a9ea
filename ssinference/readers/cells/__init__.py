"""The cells of text files and sheets to numbers, dates, booleans and text."""
