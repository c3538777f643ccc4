"""A tile's quadratic forms in the multipliers, compiled. Importing this loads Numba, so only long jobs do.

Four rows have only 16 signed sums, so a replicate looks its own up where a product would make four additions. The
tables for 32 rows by 32 columns take 16 kB, and stay in the fastest cache while every replicate passes.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from knt_dask.core.arrays import Array
from knt_dask.core.fused import compiled

_WORD_ROWS = 32
_TABLE_ROWS = 4
_TABLES = _WORD_ROWS // _TABLE_ROWS
_ENTRIES = 2**_TABLE_ROWS
# As many as a word has rows, so that one word holds the signs of a strip.
_COLUMNS = _WORD_ROWS


def quadratic_forms(tile: Array, top_bits: Array, side_bits: Array, upper: bool) -> Array:
    """zᵀ·tile·w for each replicate's signs z and w, 8 replicates a byte. An `upper` tile is zero below the diagonal."""
    tables, sums = _aligned(_TABLES * _ENTRIES), _aligned(8 * top_bits.shape[1])
    top_words, side_words = (_words(np.ascontiguousarray(bits)) for bits in (top_bits, side_bits))
    return _forms(tile, top_words, side_words, upper, tables, sums)


def _aligned(n_rows: int) -> Array:
    """`_add_entries` loads each row as one vector, which must start at a multiple of its size."""
    size = 4 * _COLUMNS
    memory = np.empty((n_rows + 1) * size, np.uint8)
    start = -memory.ctypes.data % size
    return memory[start : start + n_rows * size].view(np.float32).reshape(n_rows, _COLUMNS)


@compiled
def _words(bits: Array) -> Array:
    """The signs of 32 rows in one integer, for each replicate."""
    words = np.zeros((-(-len(bits) // _WORD_ROWS), 8 * bits.shape[1]), np.int64)
    for top in range(0, len(bits), 8):
        rows, packed = bits[top : top + 8], words[top // _WORD_ROWS]
        for byte in range(bits.shape[1]):
            square = np.int64(0)
            for i in range(len(rows)):
                square |= np.int64(rows[i, byte]) << (8 * i)
            for place in range(8):
                # The product gathers one bit of each byte in the highest byte.
                column = (((square >> place) & 0x0101010101010101) * 0x0102040810204080 >> 56) & 0xFF
                packed[8 * byte + place] |= column << (top % _WORD_ROWS)
    return words


@intrinsic
def _add_entries(_: Any, sums: Any, replicate: Any, tables: Any, word: Any) -> Any:
    """Add to `sums[replicate]` the entry that `word` names in each table. Numba would not keep the sum in registers."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, integer = ir.VectorType(ir.FloatType(), _COLUMNS), ir.IntType(64)

        def address(argument: int, row: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, arguments[argument])
            return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])

        terms = []
        for table in range(_TABLES):
            entry = builder.and_(builder.lshr(arguments[3], integer(_TABLE_ROWS * table)), integer(_ENTRIES - 1))
            terms.append(builder.load(address(2, builder.add(entry, integer(_ENTRIES * table)))))
        while len(terms) > 1:
            terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        target = address(0, arguments[1])
        builder.store(builder.fadd(builder.load(target), terms[0]), target)

    return types.void(sums, types.int64, tables, types.int64), build


@partial(compiled, liberties=("reassoc",))
def _forms(tile: Array, top_words: Array, side_words: Array, upper: bool, tables: Array, sums: Array) -> Array:
    (n_rows, n_columns), forms = tile.shape, np.zeros(len(sums))
    rows = np.empty((_WORD_ROWS, _COLUMNS), np.float32)
    for start in range(0, n_columns, _COLUMNS):
        sums[:] = 0
        for top in range(0, min(n_rows, start + _COLUMNS) if upper else n_rows, _WORD_ROWS):
            rows[:] = 0
            for i in range(min(_WORD_ROWS, n_rows - top)):
                source = tile[top + i, start:]
                for j in range(min(_COLUMNS, len(source))):
                    rows[i, j] = source[j]
            _fill_tables(rows, tables)
            words = top_words[top // _WORD_ROWS]
            for replicate in range(len(sums)):
                _add_entries(sums, replicate, tables, words[replicate])  # type: ignore[call-arg]
        words = side_words[start // _COLUMNS]
        for replicate in range(len(sums)):
            signs, form = words[replicate], 0.0
            for j in range(_COLUMNS):
                form += sums[replicate, j] * np.float32(2 * ((signs >> j) & 1) - 1)
            forms[replicate] += form
    return forms


@compiled
def _fill_tables(rows: Array, tables: Array) -> None:
    for table in range(_TABLES):
        at = table * _TABLE_ROWS
        for entry in range(_ENTRIES):
            a, b = np.float32(2 * (entry & 1) - 1), np.float32((entry & 2) - 1)
            c, d = np.float32((entry >> 1 & 2) - 1), np.float32((entry >> 2 & 2) - 1)
            for j in range(tables.shape[1]):
                low, high = a * rows[at, j] + b * rows[at + 1, j], c * rows[at + 2, j] + d * rows[at + 3, j]
                tables[table * _ENTRIES + entry, j] = low + high
