"""General signal processing that any layer may use. Nothing here knows of cancelling."""
