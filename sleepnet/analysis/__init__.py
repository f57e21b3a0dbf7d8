"""Clusters, anomalies and sleep-wake cycling."""
