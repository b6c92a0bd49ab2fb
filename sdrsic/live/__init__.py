"""Cancellation on a running radio: the loop over its blocks, and the figures that it keeps."""
