"""Each block's error generator, from all depths."""
