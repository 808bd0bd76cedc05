import karcher_mean
import numpy as np
import pytest
from support import run_example, shared_data


def run(*arguments):
    """The cost, the trace and the log-determinant by each solver."""
    rows = [line.split() for line in run_example("karcher_mean", *arguments).splitlines()[3:]]
    assert [row[0] for row in rows] == ["RAGD", "TrustRegions"]
    return np.array([row[1:4] for row in rows], float)


@pytest.mark.slow
def test_generated_matrices():
    found = run()
    # The determinant of the mean is the geometric mean of the determinants.
    expected = np.linalg.slogdet(karcher_mean.generated_correlations())[1].mean()
    np.testing.assert_allclose(found[:, 2], expected, rtol=0, atol=1e-7)
    np.testing.assert_allclose(found[0], found[1], rtol=0, atol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_real_matrices():
    found = run(str(shared_data("spd/connectomes_train_FNC.csv")))
    expected = [[31.673746675, 10.404700362, -37.178040608]] * 2
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_entries_fill_the_rows_in_order(tmp_path):
    path = tmp_path / "matrices.csv"
    path.write_bytes(b"Id,a,b,c\r\nfirst,0.1,0.2,0.3\r\n\r\n")
    expected = [[[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]]
    np.testing.assert_array_equal(karcher_mean.read_correlations(path), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Id,a\n", "no rows"),
        ("Id,a,b\n1,0.1,0.2\n", "but .* has 2"),
        ("Id,a\n1,high\n", "could not convert"),
        ("Id,a\n1,0.5\n2,1.5\n", "Point 1 is not on the SPD"),
        (None, "No such file"),
    ],
)
def test_a_bad_file_is_a_message(tmp_path, content, message, x64):
    path = tmp_path / "matrices.csv"
    if content is not None:
        path.write_text(content)
    with pytest.raises(SystemExit, match=f"error: .*{message}"):
        karcher_mean.main([str(path)])
