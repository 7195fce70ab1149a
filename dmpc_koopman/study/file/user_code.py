"""Running a Python file that a study names."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from dmpc_koopman._common import suggestion


def called(file: Path, function: str) -> Any:
    """Run the user's file, which may import its neighbours, and call its function."""
    if not file.is_file():
        raise ValueError(f"there is no file {file}")
    sys.path.append(folder := str(file.resolve().parent))
    try:
        script = runpy.run_path(str(file))
        if callable(build := script.get(function)):
            return build()
    except Exception as error:  # the user's code may raise anything
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == str(file)]
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{file}{''.join(lines[-1:])}: {cause}") from error
    finally:
        sys.path.remove(folder)
    hint = suggestion(function, [key for key in script if callable(script[key])])
    raise ValueError(f"{file} has no function {function!r}; {hint}")
