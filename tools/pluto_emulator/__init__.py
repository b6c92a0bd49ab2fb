"""An ADALM-Pluto on loopback: an IIOD server with the twin as its RF path. See docs/pluto.md."""
