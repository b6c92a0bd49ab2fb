"""Digital self-interference cancellation for full-duplex radios."""
