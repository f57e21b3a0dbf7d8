"""Sleep statistics of many scorings, as one table."""
