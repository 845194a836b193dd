"""The Zynq UltraScale+ video codec unit, through GStreamer. Only `pipeline` needs PyGObject, and loads it late."""
