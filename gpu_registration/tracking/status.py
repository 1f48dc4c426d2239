"""How far the pose of a scan can be relied on."""

import enum


class TrackingStatus(enum.IntEnum):
    """From best to worst. Users see those up to DISPUTED as `degenerate`, and worse as `lost`."""

    TRACKED = 0
    UNOBSERVED = enum.auto()
    """The scan does not fix some direction of motion, as along a corridor."""
    UNSURE = enum.auto()
    """The evidence is thin, or a pose nearby explains the scan about as well."""
    DISPUTED = enum.auto()
    """The scan and the wheels or the IMU disagree, and nothing shows which is wrong."""
    AMBIGUOUS = enum.auto()
    """The scan may as well have been taken somewhere else altogether."""
    UNEXPLAINED = enum.auto()
    """No pose explains the scan."""
    BLIND = enum.auto()
    """The scan has no usable returns."""

    def __init__(self, value: int) -> None:
        # The members do not exist yet, so these go by value: UNSURE is 2, and AMBIGUOUS is 4.
        self.is_unsure = value >= 2
        """The pose may be wrong, and not merely open along some direction."""
        self.is_lost = value >= 4
        """The pose is only a prediction; or a guess, if the local map restarts at this scan."""
        self.is_doubtful = 0 < value < 4
        """Users see it as `degenerate`."""
