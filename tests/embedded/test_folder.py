"""The exported folder: what builds, what it needs, and what is refused."""

import ctypes
import re
import shutil
import subprocess

import pytest
from support import heater_model, heater_study
from typer.testing import CliRunner

import dmpc_koopman as dk
from dmpc_koopman.cli import app
from dmpc_koopman.embedded.daqp import daqp_files

STUDY = """
control = { sample_time = 1, horizon = 10 }
inputs."a/b */" = { min = 0, max = 9, price = { times = [0, 50], values = [-1, 1] } }
inputs."A b" = { min = 2, max = 2 }
outputs."Tür" = {}
"""


def test_the_command_writes_a_folder_that_builds_alone_and_has_no_heap(tmp_path):
    names = {"inputs": ["a/b */", "A b"], "outputs": ["Tür"]}
    dk.build_model([[0.5]], [[1, 1]], C=[[1]], sample_time=1, **names).save(tmp_path / "m.npz")
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    arguments = [tmp_path / "m.npz", "--study", tmp_path / "study.toml", "-o", tmp_path / "c"]
    result = CliRunner().invoke(
        app, ["export", *map(str, arguments), "--to", "c", "--name", "oven"]
    )
    assert result.exit_code == 0 and "MIT" in (tmp_path / "c/daqp/LICENSE").read_text()
    subprocess.run(["make", "liboven.so", "CFLAGS=-Wall -Werror"], cwd=tmp_path / "c", check=True)
    symbols = subprocess.check_output(["nm", "-D", tmp_path / "c/liboven.so"], text=True)
    assert not re.search(r"U \w*alloc|mpc_", symbols)

    library, u = ctypes.CDLL(str(tmp_path / "c/liboven.so")), (ctypes.c_double * 2)()
    for time, expected in ((0, [9, 2]), (50, [0, 2])):
        library.oven_init()
        library.oven_set_time(ctypes.c_double(time))
        assert library.oven_step(None, None, None, u) == 0 and list(u) == pytest.approx(expected)


DAILY = {"times": [0, 3600], "values": [1, 2], "period": 86400, "start": "2025-01-01T00:00:00"}


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"estimator": {"kind": "mhe"}}, "estimator.kind"),
        ({"control": {"time_limit": 1}}, "control.time_limit"),
        ({"control": {"solver_options": {"iter_limit": 5}}}, "control.solver_options"),
        ({"power": {"peak": {"cost": 1, "period": 60}}}, "inputs.power.peak"),
        ({"power": {"total": {"min": 1, "period": 60}}}, "inputs.power.total"),
        ({"T": {"probability": 0.95}}, "outputs.T.probability"),
        ({"T": {"reading_interval": 5}}, "outputs.T.reading_interval"),
        ({"power": {"price": DAILY | {"timezone": "Europe/Berlin"}}}, "inputs.power.price"),
        (
            {"power": {"max": {"times": [0, 1], "values": [5, 6], "period": 2.5}}},
            "inputs.power.max",
        ),
        ({"power": {"price": {"times": [0, 1e7], "values": [1, 2]}}}, "inputs.power.price"),
    ],
)
def test_what_c_cannot_do_is_refused_by_name(tmp_path, changes, key):
    with pytest.raises(ValueError, match=f"{key}: the C controller"):
        dk.export_controller(heater_model(), heater_study(**changes), tmp_path)
    assert not any(tmp_path.iterdir())


def test_a_users_makefile_is_kept(tmp_path):
    (tmp_path / "Makefile").write_text("mine:")
    with pytest.raises(ValueError, match="is not from a controller"):
        dk.export_controller(heater_model(), heater_study(), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine:"]


def test_daqp_comes_from_a_named_folder_or_archive_only_as_it_was_released(tmp_path):
    files, root = daqp_files(), tmp_path / "daqp-0.11.0"
    for name, content in files.items():
        place = root / {"c": "csrc/src", "h": "csrc/include"}.get(name.rpartition(".")[2], "")
        place.mkdir(parents=True, exist_ok=True)
        (place / name).write_bytes(content)
    archive = shutil.make_archive(tmp_path / "copy", "gztar", root)
    assert daqp_files(root) == daqp_files(root / "csrc") == daqp_files(archive) == files
    (root / "csrc/src/daqp.c").write_text("/* another release */")
    for source, fault in ((root, "as it was released"), (root / "LICENSE", "no source distr")):
        with pytest.raises(ValueError, match=fault):
            daqp_files(source)
