"""A study, and reading one from its file."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import ValidationError

from dmpc_koopman._common import PathLike, first_fault
from dmpc_koopman.problem.toml_table import require_defined
from dmpc_koopman.simulation.builtin import BUILT_IN
from dmpc_koopman.study.file.schema import StudyTables

if TYPE_CHECKING:
    from dmpc_koopman.models.model import Model
    from dmpc_koopman.simulation.plant import Plant


class Study(StudyTables):
    """A whole study. A controller needs only ``inputs``, ``outputs`` and ``control``.

    ``load_study`` reads one from a file. To build one in Python, pass each table of the file as a
    keyword with a dict, as in ``Study(inputs={...}, outputs={...}, control={...})``.
    """

    def model(self, name: str) -> "Model":
        """Identify the model of the table ``[models.<name>]`` from the study's data."""
        from dmpc_koopman.study.run import sources  # which needs do-mpc, as reading a file does not

        require_defined("model", [name], self.models)
        train = [] if self.models[name].file else sources.study_logs(self)[0]
        return sources.study_model(self, name, train, progress=True)

    def plant(self, name: str) -> "Plant":
        """A plant, with a do-mpc ``model``, ``initial_state(y0)`` and its sensors' ``noise``.

        The model's inputs and measurements are the study's signals, in the study's order.
        """
        from dmpc_koopman.study.run import sources

        require_defined("plant", [name], [*self.models, *self.plants, *BUILT_IN])
        learned = {name: self.model(name)} if name in self.models else {}
        return sources.study_plant(self, name, learned)


def load_study(path: PathLike) -> Study:
    """Read and check a study file. Paths in it are relative to the file.

    Raises:
        ValueError: One line that names the key at fault.
    """
    return parsed(Path(path).read_bytes(), Path(path), [])


def parsed(content: bytes, path: Path, files: list[Path]) -> Study:
    """``files`` collects those that its schedules are read from."""
    try:
        tables = tomllib.loads(_text(content))
        return Study.model_validate(tables, context={"folder": path.parent, "files": files})
    except ValidationError as error:
        raise ValueError(f"{path}: {first_fault(error)}") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a study") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def _text(raw: bytes) -> str:
    """TOML is UTF-8, but Windows editors add a byte-order mark or write UTF-16."""
    try:
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file in that encoding") from None
