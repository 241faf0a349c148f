// Short vectors that own their entries, with the arithmetic of NumPy's.
#pragma once

#include <cmath>

#include "vectors.h"

namespace specbm {

template <class Real>
using Flat = std::vector<Real>;

template <class Real>
Flat<std::remove_const_t<Real>> flat(Array<Real> array) {
  return {array.data, array.data + array.size()};
}

template <class Real>
void copy(const Flat<Real>& from, Array<Real> to) {
  std::copy(from.begin(), from.end(), to.data);
}

template <class Real>
Real inner(const Flat<Real>& left, const Flat<Real>& right) {
  return dot<kLanes<Real>>(left.data(), right.data(), static_cast<Index>(left.size()));
}

template <class Real>
Real norm(const Flat<Real>& vector) {
  return std::sqrt(inner(vector, vector));
}

template <class Real>
Flat<Real> operator+(Flat<Real> left, const Flat<Real>& right) {
  add_multiple<Real>(left.data(), 1, right.data(), static_cast<Index>(left.size()));
  return left;
}

template <class Real>
Flat<Real> operator-(Flat<Real> left, const Flat<Real>& right) {
  add_multiple<Real>(left.data(), -1, right.data(), static_cast<Index>(left.size()));
  return left;
}

template <class Real>
Flat<Real> operator*(Real multiple, Flat<Real> vector) {
  for (Real& entry : vector) entry *= multiple;
  return vector;
}

template <class Real>
Flat<Real> operator*(const Flat<Real>& weights, Flat<Real> vector) {
  for (std::size_t i = 0; i < vector.size(); ++i) vector[i] *= weights[i];
  return vector;
}

template <class Real>
Flat<Real> product(Array<const Real> matrix, const Flat<Real>& vector) {
  Flat<Real> image(matrix.rows);
  for (Index i = 0; i < matrix.rows; ++i) {
    image[i] = dot<kLanes<Real>>(matrix.row(i), vector.data(), matrix.width);
  }
  return image;
}

template <class Real>
Flat<Real> product(const Flat<Real>& vector, Array<const Real> matrix) {
  Flat<Real> image(matrix.width);
  for (Index i = 0; i < matrix.rows; ++i) {
    add_multiple(image.data(), vector[i], matrix.row(i), matrix.width);
  }
  return image;
}

}  // namespace specbm
