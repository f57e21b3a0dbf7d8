"""Agreement metrics, run results and sleep statistics."""
