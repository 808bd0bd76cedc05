"""Running on sharded arrays, so that results are sharded as the point was."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, PartitionSpec

from riemannjax._base.validate import is_traced


def _explicit_mesh(inputs: Any) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs))
    return next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)


def left_to_the_compiler(function: Callable[..., Any], *inputs: Any, like: Any) -> Any:
    """Call `function`, with the explicit axes of its inputs' mesh made automatic inside.

    On such a mesh every product over a sharded axis would have to say where its result goes.
    Outputs that are shaped like `like`, or else like a leaf of it, get that sharding. The others
    are replicated.
    """
    if (mesh := _explicit_mesh(inputs)) is None:
        return function(*inputs)

    def with_outputs(sharding: Any) -> Callable[..., Any]:
        return jax.sharding.auto_axes(function, out_sharding=sharding)

    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(like)]
    specs = {t.shape: t.sharding.spec for t in types}
    with jax.sharding.use_abstract_mesh(mesh):
        sharding = _map_like(
            jax.eval_shape(with_outputs(PartitionSpec()), *inputs),
            types,
            lambda _, model: model.sharding.spec,
            lambda leaf: specs.get(leaf.shape, PartitionSpec()),
        )
        return with_outputs(sharding)(*inputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def over_leading_axes(
    function: Callable[..., Array], axes: str, shared: Any, *arrays: Array
) -> Array:
    """`function(shared, *arrays)`, broadcast as by `jnp.vectorize` with the signature `axes`.

    The result's leading axes are sharded as those of the arrays are.
    """
    mapped = jnp.vectorize(function, signature=axes, excluded=[0])
    if (mesh := _explicit_mesh(arrays)) is None:
        return mapped(shared, *arrays)
    # Along explicit axes, `vmap` refuses to mix sharded arrays with others, even with constants.
    ranks = [core.count(",") + 1 for core in axes.partition("->")[0].split("),(")]
    with jax.sharding.use_abstract_mesh(mesh):
        batch = sum(a.real.sum(range(-rank, 0)) for a, rank in zip(arrays, ranks, strict=True))
        spec = jax.typeof(batch).sharding.spec
        return jax.sharding.auto_axes(mapped, out_sharding=spec)(shared, *arrays)


def sharded_like(outputs: Any, like: Any) -> Any:
    """The same for concrete arrays: over automatic axes, stacked leaves get one sharding."""
    models = jax.tree.leaves(like)
    if len(models) == 1 or is_traced(models):
        return outputs
    counts = {a.sharding.num_devices if isinstance(a, jax.Array) else 1 for a in models}
    if 1 in counts or is_traced(outputs):
        return outputs
    return _map_like(
        outputs, models, lambda a, model: jax.device_put(a, model.sharding), lambda a: a
    )


def _map_like(tree: Any, models: list[Any], of_like: Any, of_other: Any) -> Any:
    """Map `of_like(leaf, model)` over subtrees with the models' shapes, else `of_other`."""

    def is_like(node: Any) -> bool:
        return [leaf.shape for leaf in jax.tree.leaves(node)] == [model.shape for model in models]

    def visit(node: Any) -> Any:
        if not is_like(node):
            return of_other(node)
        leaves, structure = jax.tree.flatten(node)
        return jax.tree.unflatten(structure, list(map(of_like, leaves, models)))

    return jax.tree.map(visit, tree, is_leaf=is_like)
