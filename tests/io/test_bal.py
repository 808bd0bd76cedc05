import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import shared_data

import riemannjax as rj

# The first camera is a quarter turn about z. Nothing observes the point 1.
SEEN = "2 3 3\n0 0 -1.5 2.5\n1 0 3e1 4\n1 2 5 -6\n"
REALS = f"0 0 {np.pi / 2} 1 2 3 500 -0.25 0.125  0 0 0 4 5 6 600 0 0  7 8 9 10 11 12 13 14 15"
EXPECTED = {
    "camera_index": np.array([0, 1, 1]),
    "point_index": np.array([0, 0, 2]),
    "pixels": np.array([[-1.5, 2.5], [30, 4], [5, -6]]),
    "rotations": np.array([[[0, -1, 0], [1, 0, 0], [0, 0, 1]], np.eye(3)]),
    "translations": np.array([[1.0, 2, 3], [4, 5, 6]]),
    "intrinsics": np.array([[500, -0.25, 0.125], [600, 0, 0]]),
    "points": np.array([[7.0, 8, 9], [10, 11, 12], [13, 14, 15]]),
}


def laid_out(*widths):
    lines = np.split(np.array(REALS.split()), np.cumsum(widths)[:-1])
    return SEEN + "".join(" ".join(line) + "\n" for line in lines)


CLEAN = laid_out(*[1] * 27)
WIDE = laid_out(9, 9, 3, 3, 3)


def read(tmp_path, content):
    path = tmp_path / "problem"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rj.io.read_bal(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        WIDE,
        laid_out(*[3] * 9),
        laid_out(*[4] * 7),
        laid_out(27),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        WIDE.replace(" ", "\t"),
        WIDE.replace(" ", "\xa0"),
        CLEAN.replace("\n", " \n\n"),
        CLEAN.strip(),
        "# a bundle\n" + WIDE.replace("0.125", "0.125 % the first camera"),
    ],
    ids=lambda _: "",
)
def test_forms_of_one_file(tmp_path, content):
    found = vars(read(tmp_path, content))
    assert list(found) == list(EXPECTED)
    for name, expected in EXPECTED.items():
        assert (found[name].shape, found[name].dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=1e-15)


BROKEN = [
    ("", "line 1: .* empty"),
    (CLEAN[6:], "line 1: expected 'cameras points observations', got '0 0 -1.5 2.5'"),
    ("2 3 3.0" + CLEAN[5:], "line 1: expected an integer, got '3.0'"),
    ("0 3 3" + CLEAN[5:], "line 1: a bundle cannot have 0 cameras"),
    ("2 0 3" + CLEAN[5:], "line 1: a bundle cannot have 0 points"),
    ("2 3 -1" + CLEAN[5:], "line 1: a bundle cannot have -1 observations"),
    (f"{2**62} 3 3" + CLEAN[5:], f"line 1: a bundle cannot have {2**62} cameras"),
    (f"2 3 {2**70}" + CLEAN[5:], f"line 1: a bundle cannot have {2**70} observations"),
    (f"2 {10**7} 3" + CLEAN[5:], f"line 31: the file ends after 3 of {10**7} points"),
    ("2 3 4" + CLEAN[5:], "line 5: expected 'camera point u v' for observation 4 of 4, got '0'"),
    ("2 3 2" + CLEAN[5:], "line 4: more observations than the 2 that the first line announces"),
    (SEEN[:6], "line 1: the file ends after 0 of 3 observations"),
    (SEEN[:-4], "line 4: the file ends after 2 of 3 observations"),
    (SEEN, "line 4: the file ends after 0 of 2 cameras"),
    (WIDE.partition("600")[0] + "6e", "line 6: the file ends after 1 of 2 cameras"),
    (CLEAN[:-3], "line 30: the file ends after 2 of 3 points"),
    (CLEAN + "16\n17\n", "line 32: expected 27 numbers for 2 cameras and 3 points, got 29"),
    (WIDE[:-1] + " 16", "line 9: expected 27 numbers"),
    (CLEAN.replace("3e1 4", "3e1"), "line 3: expected 'camera point u v' .* got '1 0 3e1'"),
    (CLEAN.replace("1 2 5", "2 2 5"), "line 4: camera 2 is outside 0 to 1"),
    (CLEAN.replace("1 2 5", "1 3 5"), "line 4: point 3 is outside 0 to 2"),
    (CLEAN.replace("1 2 5", "1 -1 5"), "line 4: point -1 is outside"),
    (CLEAN.replace("1 2 5", f"{2**70} 2 5"), f"line 4: camera {2**70} is outside"),
    (CLEAN.replace("1 2 5", "1 1.5 5"), "line 4: expected an integer, got '1.5'"),
    (CLEAN.replace("3e1", "nan"), "line 3: expected a number, got 'nan'"),
    (CLEAN.replace("500", "1e999"), "line 11: expected a number, got '1e999'"),
    ("#\n\n" + WIDE.replace("11", "-inf"), "line 10: expected a number, got '-inf'"),
    (WIDE.replace("0.125", "0,125"), "line 5: expected a number, got '0,125'"),
    (WIDE.replace("0 0 0 4", "0 1e200 0 4"), "line 6: the rotation vector of camera 1 is too long"),
    # Of two faults, the earlier one.
    (CLEAN.replace("3e1", "x").replace("1 2 5", "9 2 5"), "line 3: expected a number"),
    (CLEAN.replace("500", "x")[:-3], "line 11: expected a number"),
    (CLEAN.replace("500", "x") + "16", "line 11: expected a number"),
    ("2 3 2" + CLEAN[5:].replace("3e1", "x"), "line 3: expected a number"),
]


@pytest.mark.parametrize(("content", "message"), BROKEN, ids=[message for _, message in BROKEN])
def test_broken_files_name_the_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"problem, {message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("content", [CLEAN, WIDE], ids=["narrow", "wide"])
def test_a_cut_anywhere_before_the_last_number_is_called_one(tmp_path, content):
    for length in range(len("2 3 3"), content.rindex("15") + 1):
        with pytest.raises(ValueError, match=r"the file ends after \d of \d"):
            read(tmp_path, content[:length])


def test_a_bundle_may_have_no_observations(tmp_path):
    bundle = read(tmp_path, f"2 3 0\n{REALS}")
    np.testing.assert_array_equal(bundle.camera_index, np.zeros(0, int), strict=True)
    assert (bundle.pixels.shape, bundle.points.shape) == ((0, 2), (3, 3))


@given(st.tuples(*[st.floats(-9, 9)] * 3))
def test_a_rotation_is_the_exponential_of_its_vector(tmp_path_factory, vector):
    x, y, z = vector
    bundle = read(tmp_path_factory.mktemp("bal"), f"1 1 0\n{x} {y} {z}" + " 1" * 9)
    expected = scipy.linalg.expm(np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]))
    np.testing.assert_allclose(bundle.rotations, [expected], atol=1e-12)


def test_a_bundle_is_a_frozen_pytree(tmp_path):
    bundle = read(tmp_path, CLEAN)
    assert len(jax.tree.leaves(bundle)) == 7
    seen = jax.jit(lambda bundle: bundle.points[bundle.point_index])(bundle)
    assert seen[:, 0].tolist() == [7, 7, 13]
    with pytest.raises(dataclasses.FrozenInstanceError):
        bundle.points = None


def test_ladybug_starts_at_its_known_cost():
    bundle = rj.io.read_bal(shared_data("bal/problem-49-7776-pre.txt"))
    assert (len(bundle.rotations), len(bundle.points), len(bundle.pixels)) == (49, 7776, 31843)
    camera, points = bundle.camera_index, bundle.points[bundle.point_index]
    moved = np.einsum("nij,nj->ni", bundle.rotations[camera], points) + bundle.translations[camera]
    p = -moved[:, :2] / moved[:, 2:]
    f, k1, k2 = np.hsplit(bundle.intrinsics[camera], 3)
    square = np.sum(p**2, axis=1, keepdims=True)
    residuals = f * (1 + k1 * square + k2 * square**2) * p - bundle.pixels
    assert np.sum(residuals**2) / 2 == pytest.approx(850_912.46, abs=0.005)
