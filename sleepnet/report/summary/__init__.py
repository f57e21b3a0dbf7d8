"""Many runs as one table, one plot and one page."""
