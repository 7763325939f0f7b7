"""What a run keeps, and how its directory is read. Submitting and writing are elsewhere."""
