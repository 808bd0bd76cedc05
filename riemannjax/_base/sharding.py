"""Running on arrays whose sharding is part of their type."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec


def left_to_the_compiler(function: Callable[..., Any], *inputs: Any, like: Any) -> Any:
    """Call `function`, with the explicit axes of its inputs' mesh made automatic inside.

    On such a mesh every product over a sharded axis would have to say where its result goes.
    Outputs that are shaped like a leaf of `like` get its sharding, and the others are replicated.
    """
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs))
    mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if mesh is None:
        return function(*inputs)

    specs = {t.shape: t.sharding.spec for t in map(jax.typeof, jax.tree.leaves(like))}

    def with_outputs(sharding: Any) -> Callable[..., Any]:
        return jax.sharding.auto_axes(function, out_sharding=sharding)

    with jax.sharding.use_abstract_mesh(mesh):
        outputs = jax.eval_shape(with_outputs(PartitionSpec()), *inputs)
        sharding = jax.tree.map(lambda leaf: specs.get(leaf.shape, PartitionSpec()), outputs)
        return with_outputs(sharding)(*inputs)
