"""Channel names, derivations, and the choice among a recording's channels."""
