"""Records over a lossy radio, as specified in docs/link.md. It has no sockets and no clock: callers bring both."""
