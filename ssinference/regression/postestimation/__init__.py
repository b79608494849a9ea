"""What results do with a regression once it is fitted."""
