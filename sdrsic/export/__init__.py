"""The canceller in forms that other programs take: C, bare numbers, and a block for Companion."""
