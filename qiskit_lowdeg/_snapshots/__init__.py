"""What was drawn and what was seen, as values."""
