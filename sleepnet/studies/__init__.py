"""From a ward's recordings to a paper's tables and figures."""
