def divergence_warning(who: str, flagged: int, frames: int) -> str:
    return ""
