"""From text and files to a `Problem`, and from that to CasADi functions."""
