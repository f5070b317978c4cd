"""Shows what one threshold or safeguard of the engine is worth."""
