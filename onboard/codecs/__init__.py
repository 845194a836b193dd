"""Standard H.264 and H.265 encoders and decoders, and the virtual reference on top of them."""
