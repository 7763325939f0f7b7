"""The layers in an application circuit, and in the boxes of error mitigation."""
