"""Cohorts, the epoch store, splits, batches and the simulator."""
