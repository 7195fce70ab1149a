"""Replacing a user's file."""

import os
import stat

import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman._archive import write_archive
from dmpc_koopman._common import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def write(path, text="new"):
    with replacing(path) as scratch:
        scratch.write_text(text)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444], ids=oct)
def test_a_model_saved_through_a_link_keeps_the_link_and_the_mode(mode, tmp_path):
    file, link = tmp_path / "store/model.npz", tmp_path / "current.npz"
    link.symlink_to("store/model.npz")  # which does not exist yet
    dk.build_model([[0.5]], [[1]], C=[[1]], sample_time=1).save(link)
    file.chmod(mode)
    os.utime(file, (0, 0))
    dk.build_model([[0.25]], [[1]], C=[[1]], sample_time=1).save(link)
    assert link.is_symlink()
    assert dk.load_model(file).A == 0.25
    assert stat.S_IMODE(file.stat().st_mode) == mode
    assert file.stat().st_mtime > 0
    assert list(file.parent.iterdir()) == [file]


def test_a_new_file_has_the_usual_mode_and_a_private_one_is_never_exposed(tmp_path):
    usual, file = tmp_path / "usual", tmp_path / "file"
    usual.touch()
    write(file)
    assert file.stat().st_mode == usual.stat().st_mode
    file.chmod(0o600)
    with replacing(file) as scratch:
        scratch.write_text("private")
        assert not scratch.stat().st_mode & 0o077


def test_the_owner_is_kept(tmp_path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    write(file := tmp_path / "file")
    os.chown(file, 1234, 5678)
    write(file)
    assert (file.stat().st_uid, file.stat().st_gid) == (1234, 5678)


def test_the_content_reaches_the_disk_before_the_name_and_then_the_folders_do(
    tmp_path, monkeypatch
):
    file, synced = tmp_path / "new/file", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, file.exists())))
    write(file)
    inodes = [path.stat().st_ino for path in (file, file.parent, tmp_path)]
    assert synced == list(zip(inodes, [False, True, True], strict=True))


def test_a_failure_leaves_the_old_file_alone(tmp_path):
    write(file := tmp_path / "file", "old")
    with pytest.raises(KeyboardInterrupt), replacing(file) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    with pytest.raises(ValueError, match="holds objects"):
        write_archive(file, "model", 1, {}, {"A": np.array([None])})
    assert file.read_text() == "old"
    assert list(tmp_path.iterdir()) == [file]


def test_a_pipe_is_written_and_a_loop_of_links_is_refused(tmp_path):
    pipe, loop = tmp_path / "pipe", tmp_path / "loop"
    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(pipe)
        assert reader.read() == "new"
    loop.symlink_to(loop)
    with pytest.raises(OSError, match="symbolic links"):
        write(loop)
