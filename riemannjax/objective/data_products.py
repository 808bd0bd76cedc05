"""A traced gradient, rewritten so that its products with large matrices of data are fast on a CPU.

Differentiating `a @ x` adds a product with the transpose of `a`, which XLA runs several times
slower. Here each matrix is laid out once, before the loop, as its product wants it. And if the
second product is (aᵀx)m and `a` turns out to be symmetric, it is had from the first.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCSR
from jax.extend.core import Literal

from riemannjax._base import Frozen
from riemannjax._base.tracing.traced import Traced, bound, equations_in, value_of
from riemannjax.linalg import vectors, when
from riemannjax.linalg.sparse.products import compressed_rows, product_over_lanes

# Laying out a smaller matrix takes longer than it saves, and copying a larger one too much memory.
_LEAST_ENTRIES, _MOST_ENTRIES = 1000, 2**25
# Up to this many columns, XLA is fastest with them as the rows of the left operand.
_THIN = 32
_PRODUCTS = "dot_general", "bcsr_dot_general", "bcoo_dot_general"


class _Product(NamedTuple):
    """An equation that multiplies a matrix of data by an operand of one or two axes."""

    equation: Any
    #: The places of the matrix's arrays and of the operand among the equation's inputs.
    matrix: slice
    operand: int
    #: The contracted axis of each, and the axis of the result that comes from the matrix.
    matrix_axis: int
    operand_axis: int
    result_axis: int


def _as_product(equation: Any, varies: Callable[[Any], bool]) -> _Product | None:
    if equation.primitive.name not in _PRODUCTS:
        return None
    *lefts, _ = equation.invars
    contracted, (batch, _) = equation.params["dimension_numbers"]
    is_dense = len(lefts) == 1
    side = int(is_dense and varies(lefts[0]))
    matrix, operand = (slice(1, 2), 0) if side else (slice(0, len(lefts)), len(lefts))
    arrays, thin = equation.invars[matrix], equation.invars[operand].aval
    entries, result = arrays[0].aval, equation.outvars[0].aval
    if is_dense:
        is_matrix = entries.ndim == 2 and entries.size > max(thin.size, result.size)
    else:
        is_matrix = entries.ndim == 1 and len(equation.params["lhs_spinfo"].shape) == 2
        # JAX transposes compressed rows by way of coordinates.
        is_matrix &= len(lefts) == 2 or tuple(contracted[0]) == (1,)
    suits = (
        is_matrix
        and _LEAST_ENTRIES <= entries.size <= _MOST_ENTRIES
        and (len(contracted[0]), len(batch)) == (1, 0)
        and thin.ndim <= 2
        and result.dtype == entries.dtype == thin.dtype
        and result.dtype in (jnp.float32, jnp.float64)
    )
    if not suits or any(map(varies, arrays)) or not varies(equation.invars[operand]):
        return None
    axes = contracted[side][0], contracted[1 - side][0], side * (thin.ndim - 1)
    return _Product(equation, matrix, operand, *axes)


def may_gain(cost: Traced) -> bool:
    """Whether the cost has any product that is large enough. This traces nothing."""
    return jax.default_backend() == "cpu" and _has_large_product(cost.jaxpr.eqns)


def _has_large_product(equations: list[Any]) -> bool:
    return any(
        equation.primitive.name in _PRODUCTS
        and any(atom.aval.size >= _LEAST_ENTRIES for atom in equation.invars)
        for equation in equations_in(equations)
    )


def _sparse_matrix(product: _Product, arrays: list[Array]) -> BCSR:
    """The matrix in compressed rows, turned so that its columns are contracted."""
    shape, (values, *pattern) = product.equation.params["lhs_spinfo"].shape, arrays
    if len(pattern) == 2:
        return BCSR((values, pattern[0], pattern[1]), shape=shape)
    pairs = zip(pattern[0].astype("int32").T, shape, strict=True)
    indices = [jnp.where(index < 0, index + size, index) for index, size in pairs]
    order = slice(None, None, 1 if product.matrix_axis else -1)
    rows, columns = indices[order]
    return compressed_rows(values, rows, columns, shape[order])


class _Dense(Frozen):
    array: Array
    #: The axis that products contract.
    axis: int

    @property
    def rows(self) -> Array:
        return self.array if self.axis else self.array.T

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[:: 1 if self.axis else -1]


def _laid_out(product: _Product, arrays: list[Array]) -> _Dense | BCSR:
    arrays = list(map(jnp.asarray, arrays))
    if len(arrays) > 1:
        return _sparse_matrix(product, arrays)
    shape = product.equation.invars[product.operand].aval.shape
    # A product with a vector is as fast either way.
    wanted = int(shape[1 - product.operand_axis] > _THIN) if shape[1:] else product.matrix_axis
    return _Dense(arrays[0] if wanted == product.matrix_axis else arrays[0].T, wanted)


def _times(product: _Product, matrix: _Dense | BCSR, operand: Array) -> Array:
    """What the equation gives, with this matrix."""
    tall = operand.T if product.operand_axis else operand
    if isinstance(matrix, BCSR):
        columns = product_over_lanes(matrix, tall.reshape(len(tall), -1))
        result = columns.reshape(len(columns), *tall.shape[1:])
    elif matrix.axis:
        result = matrix.array @ tall
    elif tall.ndim == 1:
        result = tall @ matrix.array
    else:
        # Without the barriers, XLA folds the transposes back into the product.
        result = lax.optimization_barrier(lax.optimization_barrier(tall.T) @ matrix.array).T
    return result.T if product.result_axis else result


def _linear(function: Callable[..., Array], data: Any, *inputs: Array) -> Array:
    """`function(data, *inputs)`, whose derivative is one more call, on the inputs' changes."""
    linear = jax.custom_jvp(function)
    linear.defjvp(lambda at, changes: (linear(*at), function(at[0], *changes[1:])))
    return linear(data, *inputs)


#: A variable and its contracted axis. The axis is `None` while the array is raveled.
_Rows = tuple[Any, int | None]


def _one_step_back(equation: Any, axis: int | None, makers: dict[Any, Any]) -> _Rows | None:
    """The input to which the equation applies one linear map at every index along the axis."""
    name, inputs, params = equation.primitive.name, equation.invars, equation.params

    def is_constant_along_axis(atom: Any) -> bool:
        shape = atom.aval.shape
        if not shape or (axis is not None and shape[axis] == 1):
            return True
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        if maker is None or maker.primitive.name != "broadcast_in_dim":
            return False
        kept = maker.params["broadcast_dimensions"]
        return not kept if axis is None else axis not in kept

    if name == "neg" or (name in ("mul", "div") and is_constant_along_axis(inputs[1])):
        return inputs[0], axis
    if name == "mul" and is_constant_along_axis(inputs[0]):
        return inputs[1], axis
    if name == "transpose" and axis is not None:
        return inputs[0], params["permutation"][axis]
    if name != "dot_general" or params["dimension_numbers"][1][0]:
        return None
    free = [
        (atom, index)
        for atom, summed in zip(inputs, params["dimension_numbers"][0], strict=True)
        for index in range(atom.aval.ndim)
        if index not in summed
    ]
    if axis is not None:
        return free[axis]
    return (free[0][0], None) if min(atom.aval.ndim for atom in inputs) == 0 and free else None


def _ancestry(product: _Product, makers: dict[Any, Any]) -> dict[_Rows, list[tuple[Any, Any]]]:
    """The arrays that give the operand by maps which commute with any matrix from the left.

    Each comes with those maps: the equations in order, and the input that each one acts on.
    """
    atom, axis = product.equation.invars[product.operand], product.operand_axis
    found: dict[_Rows, list[tuple[Any, Any]]] = {(atom, axis): []}
    path: list[tuple[Any, Any]] = []
    rows: _Rows | None = atom, axis
    while rows is not None and (equation := makers.get(rows[0])) is not None:
        if equation.primitive.name != "reshape" or equation.params["dimensions"] is not None:
            rows = _one_step_back(equation, rows[1], makers)
        elif rows[1] is not None:
            shape, axis = rows[0].aval.shape, rows[1]
            rows = equation.invars[0], None
        else:
            rows = equation.invars[0], axis if equation.invars[0].aval.shape == shape else None
        if rows is None or isinstance(rows[0], Literal) or not rows[0].aval.shape:
            break
        if equation.primitive.name != "reshape" and equation.invars.count(rows[0]) > 1:
            break
        found[rows] = path = [(equation, rows[0]), *path]
    return found


def _are_equal(first: _Dense | BCSR, second: _Dense | BCSR) -> Array | None:
    """Whether two laid-out matrices are equal, or `None` if their types show that they are not."""
    leaves = [[a.rows] if isinstance(a, _Dense) else jax.tree.leaves(a) for a in (first, second)]
    types = [[(a.shape, a.dtype) for a in arrays] for arrays in leaves]
    if first.shape != second.shape or types[0] != types[1]:
        return None
    return vectors.max_abs([(a != b).astype("float32") for a, b in zip(*leaves, strict=True)]) == 0


def _is_opened(equation: Any) -> bool:
    return equation.primitive.name == "jit" and _has_large_product([equation])


def with_fast_products(function: Traced) -> Traced | None:
    """The same function, or `None` if it has no such product. Its data have no derivatives."""
    # Past such a rule a Hessian takes reverse mode twice, which the fast forms do not allow.
    if any(e.primitive.name.startswith("custom_vjp") for e in equations_in(function.jaxpr.eqns)):
        return None
    if any(map(_is_opened, function.jaxpr.eqns)):
        function = function.retraced(_is_opened)
    jaxpr, varying = function.jaxpr, set(function.input_variables)

    def varies(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in varying

    for equation in jaxpr.eqns:
        if equation.effects or any(map(varies, equation.invars)):
            varying.update(equation.outvars)
    found = [_as_product(equation, varies) for equation in jaxpr.eqns]
    products = [product for product in found if product is not None]
    if not products:
        return None
    makers = {atom: equation for equation in jaxpr.eqns for atom in equation.outvars}
    sources = [atom for p in products for atom in p.equation.invars[p.matrix]]
    data = dict(zip(map(id, sources), function.constant_values(sources), strict=True))
    matrices = [_laid_out(p, [data[id(a)] for a in p.equation.invars[p.matrix]]) for p in products]
    rules = {
        id(product.equation): _rule(products[: index + 1], matrices, makers)
        for index, product in enumerate(products)
    }
    return function.retraced(_is_opened, rules)


def _rule(products: list[_Product], matrices: list[Any], makers: dict[Any, Any]) -> Any:
    """The rule for `Traced.retraced` that computes the last of these products."""
    product, matrix = products[-1], matrices[len(products) - 1]
    operand, ancestry = product.equation.invars[product.operand], _ancestry(product, makers)
    candidates = (
        (earlier, rows, equal)
        for earlier, other in zip(products[:-1], matrices, strict=False)
        if matrix.shape[0] == matrix.shape[1]
        for rows, steps in _ancestry(earlier, makers).items()
        if rows in ancestry and all(step.primitive.name == "transpose" for step, _ in steps)
        if (equal := _are_equal(other, matrix)) is not None
    )
    if (found := next(candidates, None)) is None:
        return lambda values: _linear(functools.partial(_times, product), matrix, values[operand])
    earlier, rows, equal = found

    def unless_known(data: Any, operand: Array, known: Array) -> Array:
        return when(~data[0], lambda _: _times(earlier, data[1], operand), known)

    def reusing(values: dict[Any, Any]) -> Array:
        given = earlier.equation.invars[earlier.operand], earlier.equation.outvars[0]
        result = _linear(unless_known, (equal, matrix), *(values[atom] for atom in given))
        result = result if rows[1] == earlier.result_axis else result.T
        for equation, source in ancestry[rows]:
            inputs = (result if a is source else value_of(a, values) for a in equation.invars)
            (result,) = bound(equation, *inputs)
        return result if product.operand_axis == product.result_axis else result.T

    return reusing
