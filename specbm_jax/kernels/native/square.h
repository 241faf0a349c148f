// Small dense square matrices that own their entries.
#pragma once

#include <cmath>
#include <limits>

#include "blocks.h"

namespace specbm {

template <class Real>
class Square {
 public:
  explicit Square(Index order, Real diagonal = 0) : order_(order), entries_(order * order) {
    for (Index i = 0; i < order; ++i) (*this)[i][i] = diagonal;
  }

  Square(Index order, const Real* entries)
      : order_(order), entries_(entries, entries + order * order) {}

  Index order() const { return order_; }
  Real* operator[](Index row) { return entries_.data() + row * order_; }
  const Real* operator[](Index row) const { return entries_.data() + row * order_; }
  Array<const Real> view() const { return {entries_.data(), order_, order_}; }

  Square operator*(const Square& right) const {
    Square product(order_);
    multiply<Real>({(*this)[0], order_, 1}, right.view(), {product[0], order_, order_}, false);
    return product;
  }

  Square transposed() const {
    Square turned(order_);
    for (Index i = 0; i < order_; ++i) {
      for (Index j = 0; j < order_; ++j) turned[j][i] = (*this)[i][j];
    }
    return turned;
  }

  // Replaces the lower triangle by Cholesky's factor L. Returns whether there is one.
  bool factorise() {
    std::vector<Real> inverses(order_);  // of the diagonal
    for (Index row = 0; row < order_; row += kTileRows) {
      const Index end = std::min(row + kTileRows, order_);
      for (Index first = 0; first < end; first += 4) {
        // These columns are done in all the tile's rows, and fill whole vectors.
        const Index known = first - first % kLanes<Real>;
        const auto tile = row_products(view(), row, view(), first, 0, known);
        for (Index j = first; j < std::min(first + 4, end); ++j) {
          for (Index i = std::max(row, j); i < end; ++i) {
            Real rest = (*this)[i][j] - tile[i - row][j - first];
            for (Index k = known; k < j; ++k) rest -= (*this)[i][k] * (*this)[j][k];
            if (i == j && !(rest > 0)) return false;
            if (i == j) inverses[j] = 1 / std::sqrt(rest);
            (*this)[i][j] = rest * inverses[j];
          }
        }
      }
    }
    return true;
  }

  // After `factorise`: (L·Lᵀ)⁻¹ times the vector.
  std::vector<Real> solved(std::vector<Real> vector) const {
    for (Index i = 0; i < order_; ++i) {
      vector[i] = (vector[i] - dot<kLanes<Real>>((*this)[i], vector.data(), i)) / (*this)[i][i];
    }
    for (Index i = order_ - 1; i >= 0; --i) {
      vector[i] /= (*this)[i][i];
      add_multiple(vector.data(), -vector[i], (*this)[i], i);
    }
    return vector;
  }

  // After `factorise`: L⁻¹.
  Square inverse_factor() const {
    Square inverse(order_, 1);
    for (Index i = 0; i < order_; ++i) {
      for (Index k = 0; k < i; ++k) add_multiple(inverse[i], -(*this)[i][k], inverse[k], k + 1);
      for (Index j = 0; j <= i; ++j) inverse[i][j] /= (*this)[i][i];
    }
    return inverse;
  }

 private:
  Index order_;
  std::vector<Real> entries_;
};

// Householder's reflections, until a symmetric matrix has its eigenvalues in its three diagonals.
template <class Real>
void tridiagonalise(Square<Real>& matrix) {
  std::vector<Real> normal(matrix.order()), image(matrix.order());
  for (Index size = matrix.order() - 1; size > 1; --size) {
    Real* const last = matrix[size];
    const Real square = dot<kLanes<Real>>(last, last, size);
    if (!(square > std::numeric_limits<Real>::min() / std::numeric_limits<Real>::epsilon()))
      continue;
    const Real length = std::copysign(std::sqrt(square), last[size - 1]);
    const Real scale = 1 / (square + length * last[size - 1]);
    std::copy_n(last, size, normal.begin());
    normal[size - 1] += length;
    last[size - 1] = -length;
    for (Index i = 0; i < size; ++i) {
      image[i] = scale * dot<kLanes<Real>>(matrix[i], normal.data(), size);
    }
    const Real along = scale / 2 * dot<kLanes<Real>>(image.data(), normal.data(), size);
    add_multiple(image.data(), -along, normal.data(), size);
    for (Index i = 0; i < size; ++i) {
      add_multiple(matrix[i], -normal[i], image.data(), size);
      add_multiple(matrix[i], -image[i], normal.data(), size);
    }
  }
}

// Whether all eigenvalues of a tridiagonal matrix exceed this number, by Sturm's sequence.
template <class Real>
bool lies_above(const Square<Real>& matrix, Real number) {
  Real pivot = matrix[0][0] - number;
  for (Index i = 1; i < matrix.order() && pivot > 0; ++i) {
    pivot = matrix[i][i] - number - matrix[i][i - 1] * matrix[i][i - 1] / pivot;
  }
  return pivot > 0;
}

// The eigenvectors as rows, each as long as the root of its eigenvalue, or NaN if the matrix is not
// positive definite. Jacobi's rotations make the rows of Cholesky's factor orthogonal (Hestenes).
template <class Real>
Square<Real> principal_rows(Square<Real> matrix) {
  constexpr int kMostSweeps = 30;
  const Index order = matrix.order();
  if (!matrix.factorise()) return Square<Real>(order, std::numeric_limits<Real>::quiet_NaN());
  Square<Real> rows = matrix.transposed();
  for (Index i = 0; i < order; ++i) std::fill_n(rows[i], i, 0);
  const Real least = std::sqrt(Real(order)) * std::numeric_limits<Real>::epsilon();
  std::vector<Real> squares(order);
  bool has_turned = true;
  for (int sweep = 0; sweep < kMostSweeps && has_turned; ++sweep) {
    has_turned = false;
    for (Index i = 0; i < order; ++i) squares[i] = dot<kLanes<Real>>(rows[i], rows[i], order);
    // Pairs with one sum share no row, so the processor can work on several at once.
    for (Index sum = 1; sum < 2 * order - 2; ++sum) {
      for (Index i = std::max<Index>(sum - order + 1, 0), j = sum - i; i < j; ++i, --j) {
        Real *const one = rows[i], *const other = rows[j];
        const Real overlap = dot<kLanes<Real>>(one, other, order);
        if (!(std::abs(overlap) > least * std::sqrt(squares[i]) * std::sqrt(squares[j]))) continue;
        const Real apart = (squares[j] - squares[i]) / (2 * overlap);
        const Real tangent = 1 / (apart + std::copysign(std::sqrt(1 + apart * apart), apart));
        const Real cosine = 1 / std::sqrt(1 + tangent * tangent), sine = cosine * tangent;
        each_vector<kLanes<Real>>(order, [=](auto lanes, Index k) {
          const auto first = load<lanes()>(one + k), second = load<lanes()>(other + k);
          store(one + k, cosine * first - sine * second);
          store(other + k, sine * first + cosine * second);
        });
        squares[i] -= tangent * overlap;
        squares[j] += tangent * overlap;
        has_turned = true;
      }
    }
  }
  return rows;
}

// Of a symmetric matrix, by bisection. NaN if an entry is not finite.
template <class Real>
Real least_eigenvalue(Square<Real> matrix) {
  const Index order = matrix.order();
  Real largest = 0, finite = 0;
  for (Index i = 0; i < order * order; ++i) {
    largest = std::max(largest, std::abs(matrix[0][i]));
    finite += 0 * matrix[0][i];
  }
  if (!(largest + finite > 0)) return finite;
  for (Index i = 0; i < order * order; ++i) matrix[0][i] /= largest;
  tridiagonalise(matrix);
  Real low = -static_cast<Real>(order), high = 1;
  while (high - low > std::numeric_limits<Real>::epsilon() * std::max<Real>(-low, 1)) {
    const Real middle = (low + high) / 2;
    (lies_above(matrix, middle) ? low : high) = middle;
  }
  return largest * high;
}

}  // namespace specbm
