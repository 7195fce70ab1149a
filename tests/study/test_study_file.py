import pytest
from support import PAPER_STUDY

import dmpc_koopman as dk


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon = 60", "horizn = 60", "control: unknown key 'horizn'; did you mean 'horizon'"),
        ("horizon = 60", "", r"control\.horizon: this key is missing"),
        ("horizon = 60", "horizon = 0", r"control\.horizon: .*equal to 1, not 0"),
        ("horizon = 60", "horizon = 1000000", r"control\.horizon: .*equal to 2000"),
        ("horizon = 60", "horizon = = 60", r"not valid TOML.*line \d+"),
        ("min = 0.25", "min = 2", r"inputs\.u3: min 2 is above max 1; swap"),
        ("price = 0.0456", "price = { times = [0, 5], values = [1] }", r"u3\.price: there are 2"),
        ("price = 0.0456", 'price = { file = "no.csv", column = "p" }', r"u3\.price: .*no\.csv"),
        ("price = 0.0456", "price = nan", r"inputs\.u3\.price"),
        ("cost = 4.78", "cost = 0.01", r"outputs\.T1: soft_min is not convex.*raise"),
        ("limit = 5.8", "limit = 9", r"inputs\.u1: soft_min 9 is above soft_max 7\.4"),
        ("order = 3", "ordre = 3", r"models\.n4sid: .*did you mean 'order'"),
        ("[models.n4sid]", '[models."../n4sid"]', "a name may hold only"),
        ('["pi", "n4sid"', '["pi", "n4sd"', r"scenario\.controllers: 'n4sd'"),
        ('input = "u1"', 'input = "pump"', r"scenario\.faults\.input: 'pump'"),
        ("stop = 780", "stop = 7", r"scenario\.faults\[0\]: stop 7 must come after"),
    ],
)
def test_a_mistake_gets_one_line_with_its_key(tmp_path, old, new, message):
    text = PAPER_STUDY.read_text(encoding="utf-8")
    assert old in text
    (tmp_path / "study.toml").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message) as caught:
        dk.load_study(tmp_path / "study.toml")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor_reads_the_same(tmp_path, encoding):
    text = PAPER_STUDY.read_text(encoding="utf-8")
    (tmp_path / "study.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert dk.load_study(tmp_path / "study.toml") == dk.load_study(PAPER_STUDY)
