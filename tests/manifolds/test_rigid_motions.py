import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import assert_close

import riemannjax as rj


def test_distance_is_the_closed_form_in_every_world_frame():
    rng = np.random.default_rng(0)
    first, second, frame = (Rotation.from_quat(q) for q in rng.standard_normal((3, 8, 4)))
    here, there, origin = rng.standard_normal((3, 8, 3))
    angles = (first.inv() * second).magnitude()
    expected = np.sqrt(2 * angles**2 + np.sum((there - here) ** 2, axis=1))
    dist = jax.jit(jax.vmap(rj.SpecialEuclidean(3).dist))
    poses = [(first, here), (second, there)]
    for pair in (poses, [(frame * turn, frame.apply(shift) + origin) for turn, shift in poses]):
        assert_close(dist(*[(turn.as_matrix(), shift) for turn, shift in pair]), expected, 1e-5)


def test_bad_input():
    with pytest.raises(ValueError, match="SpecialEuclidean: n must be at least 1"):
        rj.SpecialEuclidean(0)
    with pytest.raises(TypeError, match=r"a pair \(rotation, translation\)"):
        rj.SpecialEuclidean(3).nearest(np.eye(4))
