// Gram matrices of tall blocks and of wide ones, and an orthonormal basis of a tall one.
#include "blocks.h"

#include <cmath>
#include <limits>

#include "cholesky.h"
#include "kernels.h"
#include "threads.h"

namespace specbm {
namespace {

// So many rows stay in the cache while all tiles pass over them.
constexpr Index kPanel = 128;
constexpr Index kMostPartialSums = 16;
constexpr int kMostPasses = 8;

// What it costs to multiply a block by `width` columns, in the bytes of a pass over memory.
template <class Real>
Index bytes_of_product(Array<const Real> block, Index width) {
  return block.size() * Index{sizeof(Real)} * (1 + width / 16);
}

// result = leftᵀ·right. The same block twice takes half the work.
template <class Real>
void inner_products(Array<const Real> left, Array<const Real> right, Array<Real> result) {
  const bool is_symmetric = left.data == right.data && left.width == right.width;
  const Index bytes = std::min(bytes_of_product(left, right.width), kMostPartialSums << 20);
  const Index pieces = pieces_for(bytes), size = result.size();
  std::vector<Real> sums(pieces * size);
  in_parallel(0, pieces, bytes, [&](Index piece, Index /*next*/) {
    std::vector<Real> of_panel(size);
    const Index last = left.rows * (piece + 1) / pieces;
    for (Index first = left.rows * piece / pieces; first < last; first += kPanel) {
      multiply<Real>({left.row(first), 1, left.width},
                     rows_of(right, first, std::min(first + kPanel, last)),
                     {of_panel.data(), result.rows, result.width}, is_symmetric);
      for (Index i = 0; i < size; ++i) sums[piece * size + i] += of_panel[i];
    }
  });
  std::copy_n(sums.begin(), size, result.data);
  for (Index piece = 1; piece < pieces; ++piece) {
    for (Index i = 0; i < size; ++i) result[i] += sums[piece * size + i];
  }
  if (is_symmetric) mirror_lower(result);
}

template <class Real>
void multiply_in_place(Array<Real> block, Array<const Real> square) {
  const Index bytes = bytes_of_product<Real>(block, block.width);
  in_parallel(0, block.rows, bytes, [&](Index from, Index to) {
    std::vector<Real> copy(kPanel * block.width);
    for (Index first = from; first < to; first += kPanel) {
      const auto panel = rows_of(block, first, std::min(first + kPanel, to));
      std::copy_n(panel.data, panel.size(), copy.begin());
      multiply<Real>({copy.data(), block.width, 1}, square, panel, false);
    }
  });
}

// Turns a Gram matrix into the triangle that makes its block orthonormal, or more nearly so.
// Returns how far the block was from that.
template <class Real>
Real straighten(Array<Real> gram) {
  const Index width = gram.width;
  std::vector<Real> scales(width), numbers(gram.size());
  const Array<Real> factors{numbers.data(), width, width};
  Real square = 0;
  for (Index i = 0; i < width; ++i) {
    scales[i] = gram.row(i)[i] == 0 ? 0 : 1 / std::sqrt(gram.row(i)[i]);
    for (Index j = 0; j < i; ++j) {
      factors.row(i)[j] = gram.row(i)[j] * scales[i] * scales[j];
      square += 2 * factors.row(i)[j] * factors.row(i)[j];
    }
  }
  const Real shift =
      square < 0.25 ? 0 : 10 * std::numeric_limits<Real>::epsilon() * (width + square);
  for (Index i = 0; i < width; ++i) factors.row(i)[i] = 1 + shift;
  const Real failed = factorise(factors) ? 0 : std::numeric_limits<Real>::quiet_NaN();
  // Row i of L⁻ᵀ, by substitution, and then the scales of its row and of its columns.
  for (Index i = 0; i < width; ++i) {
    Real* const row = gram.row(i);
    std::fill_n(row, width, failed);
    row[i] += scales[i];
    for (Index j = i + 1; j < width; ++j) {
      for (Index k = i; k < j; ++k) row[j] -= factors.row(j)[k] * row[k];
    }
    for (Index j = i; j < width; ++j) row[j] *= std::sqrt(factors.row(j)[j]);
  }
  return std::sqrt(square);
}

template <class Real>
void inner_product_of(Call& call) {
  // In parts, so that rounding grows slowly.
  constexpr Index kPart = 256;
  const auto left = call.argument<Real>(), right = call.argument<Real>(left.rows);
  double sum = 0;
  for (Index i = 0; i < left.rows; i += kPart) {
    sum += dot<kLanes<Real>>(left.data + i, right.data + i, std::min(kPart, left.rows - i));
  }
  call.result<Real>(1)[0] = static_cast<Real>(sum);
}

template <class Real>
void gram_of(Call& call) {
  const auto left = call.argument<Real>(kAnySize, kAnySize);
  const auto right = call.argument<Real>(left.rows, kAnySize);
  inner_products(left, right, call.result<Real>(left.width, right.width));
}

template <class Real>
void row_gram_of(Call& call) {
  const auto left = call.argument<Real>(kAnySize, kAnySize);
  const auto right = call.argument<Real>(left.rows, left.width);
  symmetric_product(left, right, call.result<Real>(left.rows, left.rows));
}

template <class Real>
void orthonormalise(Call& call) {
  const auto block = call.updated<Real>(kAnySize, kAnySize);
  std::vector<Real> numbers(block.width * block.width);
  const Array<Real> square{numbers.data(), block.width, block.width};
  Real distance = 1;
  for (int pass = 0; pass < kMostPasses && distance >= 0.5; ++pass) {
    inner_products<Real>(block, block, square);
    distance = straighten(square);
    multiply_in_place<Real>(block, square);
  }
}

}  // namespace

void inner_product(Call& call) {
  call.is_double() ? inner_product_of<double>(call) : inner_product_of<float>(call);
}

void gram(Call& call) { call.is_double() ? gram_of<double>(call) : gram_of<float>(call); }

void row_gram(Call& call) {
  call.is_double() ? row_gram_of<double>(call) : row_gram_of<float>(call);
}

void cholesky_qr(Call& call) {
  call.is_double() ? orthonormalise<double>(call) : orthonormalise<float>(call);
}

}  // namespace specbm
