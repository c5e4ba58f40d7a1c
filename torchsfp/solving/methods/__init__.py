"""The methods among which `solve` chooses, one to a file."""
