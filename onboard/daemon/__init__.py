"""The onboard daemon: capture, record, compress and send."""
