"""The functions of the Python API, which check their arguments and join several steps. See `sleepnet.__all__`."""
