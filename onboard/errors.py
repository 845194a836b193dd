"""The errors that reach a user. Each message is one line that names the cause and the remedy."""


class OverflyError(Exception):
    """Something that the user can put right."""


class InputError(OverflyError, ValueError):
    """A file, address or setting that cannot be used as given."""


class DeviceError(OverflyError):
    """A camera, port, encoder or accelerator that is missing or has failed."""


class StreamError(OverflyError):
    """Coded data that is damaged, or that does not follow from what was decoded before."""
