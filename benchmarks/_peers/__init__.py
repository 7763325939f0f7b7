"""How each peer is run and analysed. They are kept apart so that a child loads only its own."""
