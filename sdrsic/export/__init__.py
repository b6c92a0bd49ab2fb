"""A saved model in forms that firmware can take."""
