import numpy as np
import pytest
import scipy.io.wavfile
import separate_sources
from support import run_example

SIGNALS = np.arange(10.0).reshape(2, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["ica", *(pytest.param(m, marks=pytest.mark.exhaustive) for m in ("orthogonal", "joint"))],
)
def test_a_generated_mixture_is_separated_and_drawn(method, tmp_path):
    picture = tmp_path / "sources.png"
    printed = run_example("separate_sources", "--method", method, "--plot", picture)
    assert float(printed.split("crosstalk")[1].split()[0]) < 0.1
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_each_format_gives_channels_by_samples(tmp_path):
    np.save(tmp_path / "a.npy", SIGNALS)
    np.savetxt(tmp_path / "a.csv", SIGNALS.T, delimiter=",")
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, SIGNALS.T.astype("int16"))
    SIGNALS.T.astype("<f4").tofile(tmp_path / "a.fdt")
    for path in tmp_path.iterdir():
        found = separate_sources.read_signals(path, 2 if path.suffix == ".fdt" else None)
        np.testing.assert_array_equal(found, SIGNALS)


@pytest.mark.parametrize(
    ("name", "content", "channels", "message"),
    [
        ("a.fdt", bytes(24), None, "Pass --channels"),
        ("a.fdt", bytes(20), 2, "whole samples"),
        ("a.csv", b"1,2\n#N/A,3\n4,5\n", None, "#N/A"),
        ("a.csv", b"", None, "two channels"),
        ("a.csv", b"1\n2\n3\n", None, "two channels"),
    ],
)
def test_a_bad_file_is_named(name, content, channels, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        separate_sources.read_signals(tmp_path / name, channels)
