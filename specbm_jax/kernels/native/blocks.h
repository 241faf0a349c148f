// Dense products, a tile of the result at a time.
#pragma once

#include <array>

#include "threads.h"
#include "vectors.h"

namespace specbm {

// With 16 registers, a tile has half the rows.
constexpr int kTileRows = kVectorBytes == 64 ? 4 : 2;

// Element (i, k) is data[i·row_step + k·step], so a transpose needs no copy.
template <class Real>
struct Strided {
  const Real* data;
  Index row_step;
  Index step;
};

// Writes `Rows` rows and `Count` vectors of left·right. The last may overlap its neighbour.
template <int Rows, int Lanes, int Count, class Real>
SPECBM_INLINE void multiply_tile(Strided<Real> left, Array<const Real> right, Array<Real> result,
                                 Index row, Index offset) {
  Index offsets[Count];
  SPECBM_UNROLL
  for (Index j = 0; j < Count; ++j) offsets[j] = std::min(offset + j * Lanes, right.width - Lanes);
  Vector<Real, Lanes> sums[Rows][Count] = {};
  const Real* weights = left.data + row * left.row_step;
  for (Index k = 0; k < right.rows; ++k, weights += left.step) {
    Vector<Real, Lanes> vectors[Count];
    SPECBM_UNROLL
    for (int j = 0; j < Count; ++j) vectors[j] = load<Lanes>(right.row(k) + offsets[j]);
    SPECBM_UNROLL
    for (int i = 0; i < Rows; ++i) {
      SPECBM_UNROLL
      for (int j = 0; j < Count; ++j) sums[i][j] += weights[i * left.row_step] * vectors[j];
    }
  }
  SPECBM_UNROLL
  for (int i = 0; i < Rows; ++i) {
    SPECBM_UNROLL
    for (int j = 0; j < Count; ++j) store(result.row(row + i) + offsets[j], sums[i][j]);
  }
}

// result = left·right. With `is_lower`, tiles above the diagonal are left as they were.
template <class Real>
void multiply(Strided<Real> left, Array<const Real> right, Array<Real> result, bool is_lower) {
  if (right.width == 0) return;
  with_registers<Real>(right.width, [=](auto lanes, auto count) {
    for (Index offset = 0; offset < right.width; offset += Index{lanes()} * count()) {
      Index row = is_lower ? offset : 0;
      for (; row + kTileRows <= result.rows; row += kTileRows) {
        multiply_tile<kTileRows, lanes(), count()>(left, right, result, row, offset);
      }
      for (; row < result.rows; ++row) {
        multiply_tile<1, lanes(), count()>(left, right, result, row, offset);
      }
    }
  });
}

template <class Real>
using Tile = std::array<std::array<Real, 4>, kTileRows>;

// The inner products of some rows of `left` with four of `right`, over the columns [from, to).
// Beyond the last row, that row stands in.
template <class Real>
SPECBM_INLINE Tile<Real> row_products(Array<const Real> left, Index row, Array<const Real> right,
                                      Index other, Index from, Index to) {
  constexpr int kWidth = kLanes<Real>;
  const Real *ours[kTileRows], *theirs[4];
  for (int i = 0; i < kTileRows; ++i) ours[i] = left.row(std::min(row + i, left.rows - 1));
  for (int j = 0; j < 4; ++j) theirs[j] = right.row(std::min(other + j, right.rows - 1));
  Vector<Real, kWidth> sums[kTileRows][4] = {};
  for (; from + kWidth <= to; from += kWidth) {
    SPECBM_UNROLL
    for (int i = 0; i < kTileRows; ++i) {
      const auto own = load<kWidth>(ours[i] + from);
      SPECBM_UNROLL
      for (int j = 0; j < 4; ++j) sums[i][j] += own * load<kWidth>(theirs[j] + from);
    }
  }
  Tile<Real> tile;
  SPECBM_UNROLL
  for (int i = 0; i < kTileRows; ++i) {
    SPECBM_UNROLL
    for (int j = 0; j < 4; ++j) tile[i][j] = sum_of_lanes<Real, kWidth>(sums[i][j]);
  }
  for (; from < to; ++from) {
    for (int i = 0; i < kTileRows; ++i) {
      for (int j = 0; j < 4; ++j) tile[i][j] += ours[i][from] * theirs[j][from];
    }
  }
  return tile;
}

template <class Real>
void mirror_lower(Array<Real> square) {
  for (Index i = 0; i < square.rows; ++i) {
    for (Index j = 0; j < i; ++j) square.row(j)[i] = square.row(i)[j];
  }
}

// result = left·rightᵀ, of which only the lower triangle is computed.
template <class Real>
void symmetric_product(Array<const Real> left, Array<const Real> right, Array<Real> result) {
  constexpr Index kRowPanel = 512;  // so many columns stay in the cache
  const Index size = left.rows, strips = (size + kTileRows - 1) / kTileRows;
  std::fill_n(result.data, result.size(), 0);
  for (Index from = 0; from < left.width; from += kRowPanel) {
    const Index to = std::min(from + kRowPanel, left.width);
    in_parallel(0, strips, result.size() * (to - from) / 4, [&](Index first, Index last) {
      for (Index row = first * kTileRows; row < last * kTileRows; row += kTileRows) {
        const Index end = std::min(row + kTileRows, size);
        for (Index other = 0; other < end; other += 4) {
          const auto tile = row_products(left, row, right, other, from, to);
          for (Index i = row; i < end; ++i) {
            for (Index j = other; j < std::min(other + 4, end); ++j) {
              result.row(i)[j] += tile[i - row][j - other];
            }
          }
        }
      }
    });
  }
  mirror_lower(result);
}

template <class T>
Array<T> rows_of(Array<T> block, Index first, Index last) {
  return {block.row(first), last - first, block.width};
}

}  // namespace specbm
