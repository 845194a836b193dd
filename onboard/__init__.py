"""Overfly: onboard video compression for drones and avionics recorders."""
