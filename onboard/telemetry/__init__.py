"""Where the aircraft was and which way it looked: live MAVLink, flight logs, KLV and the tags in pictures."""
