"""The causes for which a frame is suspect."""

from enum import IntEnum


class Cause(IntEnum):
    """Why a frame is suspect. Where several causes apply, the first counts."""

    NONE = 0
    DIVERGED = 1
    STRUCTURE = 2  # what the result leaves of y is not white
    DOUBT = 3  # the detector itself expects many errors
    UNSETTLED = 4  # the last layer still moved the estimate
    EXCESS = 5  # what the result leaves of y is more than the given σ²
    COPIES = 6  # several users have the same data
    SHARED_CODE = 7  # from `unrolled detect` only: an active user has another's code
    CROWDED = 8  # a slot of pilots has so many active users that others would explain it as well
