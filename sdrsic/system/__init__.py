"""What the other layers need of the machine: atomic files, signals, compiling, parallel jobs."""
