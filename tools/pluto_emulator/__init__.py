"""An ADALM-Pluto on loopback: an IIOD server whose RF path is the twin. See docs/emulators.md."""
