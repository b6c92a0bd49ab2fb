"""The canceller at work on a recording, on many files, or on a radio."""
