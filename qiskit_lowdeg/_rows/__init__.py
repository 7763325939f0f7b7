"""The snapshots, sorted by depth, checked and calibrated."""
