"""Speed, memory and depth, measured beside the peers. Run it through tools/bench."""
