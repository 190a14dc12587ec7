"""How targets move: the declaration, the catalogue, and F and Q derived from them."""
