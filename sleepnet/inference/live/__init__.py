"""Staging a recording while it is being written: `sleepnet monitor`."""
