"""The ground side: receives, decodes, shows and relays."""
