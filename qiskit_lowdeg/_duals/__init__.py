"""One block's frame, its best inverse, and the bases that suit it."""
