"""Simulated flights, displays, autopilot and board, and the bench that plays them against a daemon."""
