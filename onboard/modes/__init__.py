"""Each mode's encoder and decoder: frames in, records out, and back."""
