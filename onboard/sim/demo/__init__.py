"""The demo: a simulated aircraft, the real daemon and ground station, and plain H.265 beside them."""
