"""The sheet on which chosen rows are labeled: writing it, reading it, and the next round."""
