"""How far an epoch lies from every known stage."""
