"""The bytes that leave the aircraft: records, and what carries them."""
