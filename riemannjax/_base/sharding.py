"""Running on arrays whose sharding is part of their type."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec


def left_to_the_compiler(function: Callable[..., Any], *inputs: Any, like: Any) -> Any:
    """Call `function`, with the explicit axes of its inputs' mesh made automatic inside.

    On such a mesh every product over a sharded axis would have to say where its result goes.
    Outputs that are shaped like `like`, or else like a leaf of it, get that sharding. The others
    are replicated.
    """
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs))
    mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if mesh is None:
        return function(*inputs)

    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(like)]
    specs = {t.shape: t.sharding.spec for t in types}

    def is_like(node: Any) -> bool:
        return [leaf.shape for leaf in jax.tree.leaves(node)] == [t.shape for t in types]

    def specs_of(node: Any) -> Any:
        if is_like(node):
            return jax.tree.unflatten(jax.tree.structure(node), [t.sharding.spec for t in types])
        return specs.get(node.shape, PartitionSpec())

    def with_outputs(sharding: Any) -> Callable[..., Any]:
        return jax.sharding.auto_axes(function, out_sharding=sharding)

    with jax.sharding.use_abstract_mesh(mesh):
        outputs = jax.eval_shape(with_outputs(PartitionSpec()), *inputs)
        sharding = jax.tree.map(specs_of, outputs, is_leaf=is_like)
        return with_outputs(sharding)(*inputs)
