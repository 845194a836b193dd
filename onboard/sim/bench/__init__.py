"""The acceptance bench: plays scenarios against a daemon through its real interfaces, and judges what comes back."""
