"""Recordings, channel names, scorings and tables."""
