"""The search of all pairs and triples of blocks for errors that they share."""
