"""What was drawn and what was seen, as arrays, and their files."""
