"""A study, and reading one from its file."""

import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from dmpc_koopman._common import PathLike, first_fault
from dmpc_koopman.problem.toml_table import require_defined
from dmpc_koopman.simulation.builtin import BUILT_IN
from dmpc_koopman.study.file.schema import StudyTables

if TYPE_CHECKING:
    from dmpc_koopman.control.template_mpc import BoundSignal
    from dmpc_koopman.models.model import Model
    from dmpc_koopman.simulation.plant import Plant


class Study(StudyTables):
    """A whole study. A controller needs only ``inputs``, ``outputs`` and ``control``.

    ``load_study`` reads one from a file. To build one in Python, pass each table of the file as a
    keyword with a dict, as in ``Study(inputs={...}, outputs={...}, control={...})``.
    """

    def model(self, name: str, cache: PathLike | Sequence[PathLike] = ()) -> "Model":
        """Identify the model of the table ``[models.<name>]`` from the study's data.

        Args:
            cache: Folders of results, or their parents. A model that was made there from the same
                samples and settings is reused, and a new one is kept in the first folder.
        """
        from dmpc_koopman.study.run import sources  # which needs do-mpc, as reading a file does not
        from dmpc_koopman.study.run.cache import reused_or_trained

        require_defined("model", [name], self.models)
        if self.models[name].file:
            return sources.study_model(self, name, [], progress=True)
        folders = [cache] if isinstance(cache, str | os.PathLike) else cache
        return reused_or_trained(self, name, [Path(folder) for folder in folders])

    def bind(self, mpc: Any) -> "dict[str, BoundSignal]":
        """Connect an MPC to the study, and return each input and output in that MPC's symbols.

        The MPC is a ``TemplateMPC``, or any do-mpc MPC of a ``TemplateModel``. You then write out
        its costs and limits, as ``template_mpc.py`` does. If the study states more than
        they write, a ``TemplateMPC`` adds the rest with a warning, and any other MPC is refused.
        """
        from dmpc_koopman.control.template_mpc import bind

        return bind(mpc, self)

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
