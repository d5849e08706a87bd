"""StableHLO's operations that combine many elements: reductions, products, sorts and FFTs."""

from collections.abc import Sequence

import numpy as np
from jaxlib.mlir.dialects import stablehlo

from jaxstress.compiler.elementwise import write_template
from jaxstress.compiler.indexing import add_padding
from jaxstress.compiler.operation import Operation, Region
from jaxstress.compiler.program import Program, merge_axes
from jaxstress.compiler.tensors import TYPES, Tensor, apply

# A long run of floats is combined in this many lanes, which the C compiler makes one vector of.
LANES = 8
COMPLEX = np.dtype("complex64")


def reduce(op: Operation) -> list[Tensor]:
    count, axes = len(op.operands) // 2, op.read_numbers("dimensions").tolist()
    order = [n for n in range(len(op.operands[0].shape)) if n not in axes] + sorted(axes)
    operands = [each.permute(order) for each in op.operands[:count]]
    return _combine(op.program, operands, op.operands[count:], len(op.shape), op.regions[0])


def reduce_window(op: Operation) -> list[Tensor]:
    count, ones = len(op.operands) // 2, [1] * len(op.shape)
    low, high = op.read_numbers("padding", [0, 0] * len(ones)).reshape(-1, 2).T
    steps = np.vstack(
        [np.diag(op.read_numbers(f"window_{n}", ones)) for n in ("strides", "dilations")]
    )
    shape, spacing = (
        (*op.shape, *op.read_numbers("window_dimensions")),
        op.read_numbers("base_dilations", ones),
    )
    firsts = [op.program.store(each) for each in op.operands[count:]]
    windows = [
        add_padding(op.program, *pair, low=low, high=high, steps=spacing).view(shape, steps)
        for pair in zip(op.operands, firsts, strict=False)
    ]
    return _combine(op.program, windows, firsts, len(op.shape), op.regions[0])


def dot_general(op: Operation) -> Tensor:
    numbers = stablehlo.DotDimensionNumbers(op.source.attributes["dot_dimension_numbers"])
    sides = (
        (numbers.lhs_batching_dimensions, numbers.lhs_contracting_dimensions),
        (numbers.rhs_batching_dimensions, numbers.rhs_contracting_dimensions),
    )
    shape = (*op.shape, *(op.operands[0].shape[n] for n in sides[0][1]))
    free, factors = iter(range(len(sides[0][0]), len(op.shape))), []
    for operand, (batch, summed) in zip(op.operands, sides, strict=True):
        places = {n: at for at, n in (*enumerate(batch), *enumerate(summed, len(op.shape)))}
        own = [places[n] if n in places else next(free) for n in range(len(operand.shape))]
        factors.append(op.program.store(operand).spread(shape, own))
    return _sum_products(op, factors, len(op.shape))


def convolution(op: Operation) -> Tensor:
    numbers = stablehlo.ConvDimensionNumbers(op.source.attributes["dimension_numbers"])
    groups, ones = op.read_number("feature_group_count", 1), [1] * (len(op.shape) - 2)
    if op.read_number("batch_group_count", 1) > 1 or op.read_numbers("window_reversal").any():
        raise op.refuse("with groups of the batch or a reversed window")
    # All three become [batch or output, *space, feature].
    signal = op.operands[0].permute(
        [
            numbers.input_batch_dimension,
            *numbers.input_spatial_dimensions,
            numbers.input_feature_dimension,
        ]
    )
    kernel = op.program.store(op.operands[1]).permute(
        [
            numbers.kernel_output_feature_dimension,
            *numbers.kernel_spatial_dimensions,
            numbers.kernel_input_feature_dimension,
        ]
    )
    order = [
        numbers.output_batch_dimension,
        *numbers.output_spatial_dimensions,
        numbers.output_feature_dimension,
    ]
    low, high = np.pad(
        op.read_numbers("padding", [0, 0] * len(ones)).reshape(-1, 2).T, ((0, 0), (1, 1))
    )
    zero, spacing = (
        op.program.add_constant(np.zeros((), signal.dtype)),
        np.r_[1, op.read_numbers("lhs_dilation", ones), 1],
    )
    signal = add_padding(op.program, signal, zero, low=low, high=high, steps=spacing)

    # The products are [batch, *space, group, output, *window, feature].
    kept, (outputs, *_, features), axes = [op.shape[n] for n in order], kernel.shape, signal.axes
    shape = (*kept[:-1], groups, outputs // groups, *kernel.shape[1:])
    strides = np.r_[1, op.read_numbers("window_strides", ones), features]
    dilations = np.r_[0, op.read_numbers("rhs_dilation", ones), 1]
    factors = [
        signal.view(shape, np.vstack([np.diag(strides), np.diag(dilations)])),
        kernel.view(shape, np.vstack([0 * axes[1:], outputs // groups * axes[0], axes])),
    ]
    result = op.program.copy(_sum_products(op, factors, len(kept) + 1)).reshape(tuple(kept))
    assert result
    return result.permute(np.argsort(order).tolist())


def _sum_products(op: Operation, factors: Sequence[Tensor], kept: int) -> Tensor:
    """Multiply two arrays of one shape in the result's type, and sum all but the first axes."""
    zero, cast = op.program.add_constant(np.zeros((), op.dtype)), f"({TYPES[op.dtype.name]}){{0}}"
    factors = [each if each.dtype == op.dtype else apply(cast, op.dtype, each) for each in factors]
    times, plus = (write_template(name, 2, zero) for name in ("multiply", "add"))
    if not (times and plus) or any(each.type == "bf16" for each in op.operands):
        raise op.refuse("of bfloat16")
    terms = apply(times, op.dtype, *factors)
    return _combine(op.program, [terms], [zero], kept, lambda pair: [apply(plus, op.dtype, *pair)])[
        0
    ]


def _combine(
    program: Program,
    operands: Sequence[Tensor],
    firsts: Sequence[Tensor],
    kept: int,
    region: Region,
) -> list[Tensor]:
    """Combine all but the first `kept` axes of arrays by a region, starting from `firsts`."""
    shape, firsts = operands[0].shape, [program.store(each) for each in firsts]
    if _suits_lanes(operands, kept):
        operands = [_combine_lanes(program, operands[0], kept, region)]
        shape = operands[0].shape
    order = operands[0].order_axes(kept)
    results = [program.copy(each.spread(shape[:kept], ()), order) for each in firsts]
    _accumulate(program, results, operands, region)
    return results


def _accumulate(
    program: Program, results: Sequence[Tensor], operands: Sequence[Tensor], region: Region
) -> None:
    """Combine arrays into results that have their first axes. A vector's axis goes innermost."""
    shape, kept = operands[0].shape, len(results[0].shape)
    totals = [each.spread(shape, range(kept)) for each in results]
    order = [*results[0].order_axes(), *range(kept, len(shape))]
    merged = merge_axes([each.permute(order) for each in (*totals, *operands)])
    ((own,), shape) = merged[0].reads, merged[0].shape
    reads = [read for each in merged for read in each.reads]
    summed = [n for n, stride in enumerate(own.strides) if not stride]
    inner = [n for n, stride in enumerate(own.strides) if stride == 1]
    inner = [n for n in inner if all(abs(read.strides[n]) <= 1 for read in reads)]
    order = [*(n for n in range(len(shape)) if n not in (*summed, *inner)), *summed, *inner]
    if operands[0].size:
        with program.visit(
            *(t.permute(order) for t in merged), is_parallel=bool(inner)
        ) as elements:
            program.assign_together(elements[: len(totals)], region(elements))


def _suits_lanes(operands: Sequence[Tensor], kept: int) -> bool:
    """Whether one array of floats is combined along a long run of its memory, and nothing else."""
    (operand, *others), shape = operands, operands[0].shape
    is_run = len(shape) > kept and shape[-1] >= 2 * LANES and operand.dtype.kind == "f"
    is_alone = not others and all(size == 1 for size in shape[kept:-1])
    if not (is_run and is_alone and all(abs(each.strides[-1]) <= 1 for each in operand.reads)):
        return False
    return (
        kept == 0 or shape[kept - 1] < 4 or any(abs(r.strides[kept - 1]) > 1 for r in operand.reads)
    )


def _combine_lanes(program: Program, operand: Tensor, kept: int, region: Region) -> Tensor:
    """Shorten the last axis to `LANES`, by combining the elements that lie `LANES` apart."""
    (rows, rest), front = divmod(operand.shape[-1], LANES), operand.shape[:kept]
    axes, zeros = operand.axes[[*range(kept), -1]], [0] * (len(operand.shape) - 1)
    lanes = program.copy(operand.view((*front, LANES), axes))
    later = operand.view(
        (*front, LANES, rows - 1), np.vstack([axes, LANES * axes[-1]]), [*zeros, LANES]
    )
    _accumulate(program, [lanes], [later], region)
    last = operand.view((*front, rest), axes, [*zeros, rows * LANES])
    _accumulate(program, [lanes.view(last.shape, lanes.axes)], [last], region)
    return lanes


def sort(op: Operation) -> list[Tensor]:
    """Sort by insertion, which is stable, needs no room, and suits a step's short arrays."""
    program, axis = op.program, op.read_number("dimension") % len(op.shape)
    results = [program.take(each) for each in op.operands]
    rows = [
        each.permute([*(n for n in range(len(op.shape)) if n != axis), axis]) for each in results
    ]
    with (
        program.count(rows[0].shape) as (*row, last),
        program.open_block(f"for (int j{last} = {last}; j{last} > 0; j{last}--)"),
    ):
        pairs = [[each.pick([*row, at]) for at in (f"j{last}", f"(j{last} - 1)")] for each in rows]
        program.add(
            f"if (!({op.regions[0]([each for pair in pairs for each in pair])[0].write()})) break;"
        )
        for pair in pairs:
            program.assign_together(pair, pair[::-1])
    return results


def fft(op: Operation) -> Tensor:
    (operand,), program, kind = op.operands, op.program, op.read_word("fft_type")
    size, *others = op.read_numbers("fft_length").tolist()
    if others or size < 2:
        raise op.refuse("over several axes, or of one point")
    shape, sign = (*op.shape[:-1], size), 1 if kind.startswith("I") else -1
    given = program.copy(program.add_constant(np.zeros(shape, COMPLEX)))
    widened = apply("(c64){{0}, 0}", COMPLEX, operand) if kind == "RFFT" else operand
    program.assign(given.view(operand.shape, given.axes), widened)
    if kind == "IRFFT":  # The real part is the same if each frequency stands for its mirror too.
        mirrored = given.view(
            (*shape[:-1], (size - 1) // 2), given.axes, [0] * len(shape[1:]) + [1]
        )
        program.assign(mirrored, apply("add_c64({0}, {0})", COMPLEX, mirrored))
    turns = program.add_constant(np.exp(sign * 2j * np.pi * np.arange(size) / size).astype(COMPLEX))
    result = program.declare(shape, COMPLEX)
    with program.count(shape[:-1]) as row:
        places = [
            f"&{each.write()}"
            for each in (result.pick([*row, 0]), given.pick([*row, 0]), turns.pick([0]))
        ]
        program.add(f"transform({', '.join(places)}, {size}, 1);")
    templates = {
        "IFFT": f"divide_c64({{0}}, (c64){{{size}.f, 0}})",
        "IRFFT": f"({{0}}.re / {size})",
    }
    result = result.view(op.shape, result.axes)
    return apply(templates[kind], op.dtype, result) if kind in templates else result


OPERATIONS = {
    each.__name__: each for each in (reduce, reduce_window, dot_general, convolution, sort, fft)
}
