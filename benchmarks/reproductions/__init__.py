"""One module for each paper: what to compute, and which of its claims to test."""
