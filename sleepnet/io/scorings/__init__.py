"""One reader per scoring format."""
