"""Running on sharded arrays, so that results are sharded as the point was."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.shard_alike import shard_alike
from jax.sharding import AxisType, PartitionSpec


def left_to_the_compiler(function: Callable[..., Any], *inputs: Any, like: Any) -> Any:
    """Call `function`, with the explicit axes of its inputs' mesh made automatic inside.

    On such a mesh every product over a sharded axis would have to say where its result goes.
    Outputs that are shaped like `like`, or else like a leaf of it, get that sharding. The others
    are replicated.
    """
    models = jax.tree.leaves(like)
    types = [jax.typeof(model) for model in models]

    def is_like(node: Any) -> bool:
        return [leaf.shape for leaf in jax.tree.leaves(node)] == [t.shape for t in types]

    def over(outputs: Any, of_like: Callable[[int, Any], Any], of_other: Any) -> Any:
        def visit(node: Any) -> Any:
            leaves, structure = jax.tree.flatten(node)
            if not is_like(node):
                return of_other(node)
            return jax.tree.unflatten(structure, [of_like(*row) for row in enumerate(leaves)])

        return jax.tree.map(visit, outputs, is_leaf=is_like)

    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs))
    mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
    if mesh is None:
        outputs = function(*inputs)
        if len(models) == 1 or not any(AxisType.Auto in t.sharding.mesh.axis_types for t in types):
            return outputs
        # Leaves that were stacked on the way would all come back with one sharding.
        return over(outputs, lambda i, leaf: shard_alike(leaf, models[i])[0], lambda leaf: leaf)

    def with_outputs(sharding: Any) -> Callable[..., Any]:
        return jax.sharding.auto_axes(function, out_sharding=sharding)

    specs = {t.shape: t.sharding.spec for t in types}
    with jax.sharding.use_abstract_mesh(mesh):
        sharding = over(
            jax.eval_shape(with_outputs(PartitionSpec()), *inputs),
            lambda i, _: types[i].sharding.spec,
            lambda leaf: specs.get(leaf.shape, PartitionSpec()),
        )
        return with_outputs(sharding)(*inputs)
