"""A path that version 1 of the JSON uses."""
