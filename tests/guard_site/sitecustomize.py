"""Python runs this at start-up in every process that a test starts: see tests/guard.py."""

import radio_guard

radio_guard.install()
