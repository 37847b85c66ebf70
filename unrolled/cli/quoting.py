"""Writing a path so that it passes both the shell and Hydra's grammar."""

import os
import re
import shlex

PLAIN = re.compile(r"[A-Za-z_./][A-Za-z0-9_./-]*")


def path_override(key: str, path: str | os.PathLike[str]) -> str:
    """`key=path` as one word of a command."""
    text = os.path.expanduser(path)
    if not PLAIN.fullmatch(text) or text.lower() in ("null", "true", "false", "inf", "nan"):
        # In Hydra's quotes, backslashes count only before a quote, an interpolation or the end.
        escaped = re.sub(
            r'(\\*)("|\$\{|$)', lambda found: 2 * found[1] + "\\" * bool(found[2]) + found[2], text
        )
        text = f'"{escaped}"'
    return shlex.quote(f"{key}={text}")


def quoting_hint(override: str) -> str:
    key, _, value = override.partition("=")
    if value.startswith("[") and value.endswith("]"):
        entries = (shlex.split(path_override("", entry))[0][1:] for entry in value[1:-1].split(","))
        quoted = shlex.quote(f"{key}=[{','.join(entries)}]")
        return f"Paths with such characters need two pairs of quotes: {quoted}"
    if not value or value.startswith(("[", "{", '"', "'")):
        return "Check its brackets and quotes."
    return f"A path with such characters needs two pairs of quotes: {path_override(key, value)}"
