"""The canceller: arrays in, arrays out. Internal; use the names in `sdrsic`."""
