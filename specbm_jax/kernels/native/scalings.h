// Nesterov and Todd's scaling of one real cone. `solvers/interior/scalings.py` explains each.
#pragma once

#include "square.h"

namespace specbm {

// `native.py` has the same numbers.
enum class ConeKind : std::uint8_t { kFree, kNonnegative, kSecondOrder, kSemidefinite };

// Every pointer is to the cone's own part of a flat vector.
template <class Real>
class Scaling {
 public:
  virtual ~Scaling() = default;

  virtual void scale(const Real* dual, Real* scaled) const = 0;
  virtual void correction(Real centre, const Real* dx, const Real* dz, Real* target) const = 0;
  // One over the step from λ to the boundary.
  virtual Real descent(const Real* direction) const = 0;
  virtual void move(const Real* dx, Real* held) const = 0;

  const std::vector<Real>& point() const { return point_; }
  Index width() const { return static_cast<Index>(point_.size()); }

 protected:
  explicit Scaling(Index width) : point_(width) {}

  std::vector<Real> point_;  // λ
};

template <class Real>
class NonnegativeScaling : public Scaling<Real> {
  using Scaling<Real>::point_;

 public:
  NonnegativeScaling(Index count, const Real* x, const Real* z)
      : Scaling<Real>(count), weights_(count) {
    for (Index i = 0; i < count; ++i) {
      point_[i] = std::sqrt(x[i] * z[i]);
      weights_[i] = std::sqrt(x[i] / z[i]);
    }
  }

  void scale(const Real* dual, Real* scaled) const override {
    for (Index i = 0; i < this->width(); ++i) scaled[i] = weights_[i] * dual[i];
  }

  void correction(Real centre, const Real* dx, const Real* dz, Real* target) const override {
    for (Index i = 0; i < this->width(); ++i) target[i] = (centre - dx[i] * dz[i]) / point_[i];
  }

  Real descent(const Real* direction) const override {
    Real steepest = 0;
    for (Index i = 0; i < this->width(); ++i)
      steepest = std::max(steepest, -direction[i] / point_[i]);
    return steepest;
  }

  void move(const Real* dx, Real* held) const override {
    for (Index i = 0; i < this->width(); ++i) held[i] = weights_[i] * (point_[i] + dx[i]);
  }

 private:
  std::vector<Real> weights_;
};

template <class Real>
class FreeScaling : public Scaling<Real> {
 public:
  FreeScaling(Index count, const Real* x, Real typical, Real looseness)
      : Scaling<Real>(count), x_(x), weights_(count) {
    for (Index i = 0; i < count; ++i) weights_[i] = looseness * (std::abs(x[i]) + typical);
  }

  void scale(const Real* dual, Real* scaled) const override {
    for (Index i = 0; i < this->width(); ++i) scaled[i] = weights_[i] * dual[i];
  }

  void correction(Real /*centre*/, const Real* /*dx*/, const Real* /*dz*/,
                  Real* target) const override {
    std::fill_n(target, this->width(), 0);
  }

  Real descent(const Real* /*direction*/) const override { return 0; }

  void move(const Real* dx, Real* held) const override {
    for (Index i = 0; i < this->width(); ++i) held[i] = x_[i] + weights_[i] * dx[i];
  }

 private:
  const Real* x_;
  std::vector<Real> weights_;
};

template <class Real>
class SecondOrderScaling : public Scaling<Real> {
  using Scaling<Real>::point_;

 public:
  SecondOrderScaling(Index dimension, const Real* x, const Real* z)
      : Scaling<Real>(dimension), unit_(dimension), boost_(dimension) {
    const Real of_x = radius(x), of_z = radius(z);
    const Real gamma = std::sqrt((1 + (x[0] * z[0] + tails(x, z)) / of_x / of_z) / 2);
    const Real x_head = gamma + x[0] / of_x, z_head = gamma + z[0] / of_z;
    radius_ = std::sqrt(of_x * of_z);
    stretch_ = std::sqrt(of_x / of_z);
    for (Index i = 0; i < dimension; ++i) {
      const Real own = x[i] / of_x, dual = z[i] / of_z;
      unit_[i] = i == 0 ? gamma : (z_head * own + x_head * dual) / (x_head + z_head);
      boost_[i] = (i == 0 ? own + dual : own - dual) / (2 * gamma);
      point_[i] = radius_ * unit_[i];
    }
  }

  void scale(const Real* dual, Real* scaled) const override {
    boosted(boost_.data(), 1, dual, stretch_, scaled);
  }

  void correction(Real centre, const Real* dx, const Real* dz, Real* target) const override {
    target[0] = (centre - dx[0] * dz[0] - tails(dx, dz)) / radius_;
    for (Index i = 1; i < this->width(); ++i)
      target[i] = -(dx[0] * dz[i] + dz[0] * dx[i]) / radius_;
    target[0] = unit_[0] * target[0] - tails(unit_.data(), target);
    for (Index i = 1; i < this->width(); ++i)
      target[i] = (target[i] - target[0] * unit_[i]) / unit_[0];
  }

  Real descent(const Real* direction) const override {
    std::vector<Real> seen(this->width());
    boosted(unit_.data(), -1, direction, 1 / radius_, seen.data());
    return std::sqrt(tails(seen.data(), seen.data())) - seen[0];
  }

  void move(const Real* dx, Real* held) const override {
    std::vector<Real> moved = point_;
    add_multiple<Real>(moved.data(), 1, dx, this->width());
    scale(moved.data(), held);
  }

 private:
  Real tails(const Real* left, const Real* right) const {
    return dot<kLanes<Real>>(left + 1, right + 1, this->width() - 1);
  }

  Real radius(const Real* vector) const {
    const Real length = std::sqrt(tails(vector, vector));
    return std::sqrt((vector[0] - length) * (vector[0] + length));
  }

  // A multiple of the vector after the Lorentz boost to (t, sign·u), where `boost` is (t, u).
  void boosted(const Real* boost, Real sign, const Real* vector, Real multiple, Real* to) const {
    const Real head = boost[0] * vector[0] + sign * tails(boost, vector);
    const Real share = sign * (head + vector[0]) / (1 + boost[0]);
    to[0] = multiple * head;
    for (Index i = 1; i < this->width(); ++i) to[i] = multiple * (vector[i] + share * boost[i]);
  }

  std::vector<Real> unit_, boost_;
  Real radius_, stretch_;
};

template <class Real>
class SemidefiniteScaling : public Scaling<Real> {
 public:
  // A step has one of the ascending `lengths`.
  SemidefiniteScaling(Index size, const Real* held, const Real* z, Array<const Real> lengths)
      : Scaling<Real>(size * size),
        size_(size),
        basis_(size, held),
        half_(size),
        lengths_(lengths) {
    Square<Real> axes(size);
    scale(z, axes[0]);
    axes = principal_rows(axes);
    for (Index i = 0; i < size; ++i) {
      const Real root = std::sqrt(dot<kLanes<Real>>(axes[i], axes[i], size));
      this->point_[i * (size + 1)] = root;
      for (Index j = 0; j < size; ++j) axes[i][j] = axes[i][j] / root / std::sqrt(root);
    }
    basis_ = basis_ * axes.transposed();
  }

  void scale(const Real* dual, Real* scaled) const final {
    multiply<Real>({dual, size_, 1}, basis_.view(), {half_[0], size_, size_}, false);
    multiply<Real>({basis_[0], 1, size_}, half_.view(), {scaled, size_, size_}, false);
  }

  void correction(Real centre, const Real* dx, const Real* dz, Real* target) const override {
    multiply<Real>({dx, size_, 1}, {dz, size_, size_}, {half_[0], size_, size_}, false);
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j < size_; ++j) {
        const Real wanted = (i == j ? 2 * centre : 0) - half_[i][j] - half_[j][i];
        target[i * size_ + j] = wanted / (root(i) + root(j));
      }
    }
  }

  Real descent(const Real* direction) const override {
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j <= i; ++j) {
        half_[i][j] = half_[j][i] = direction[i * size_ + j] / std::sqrt(root(i) * root(j));
      }
    }
    tridiagonalise(half_);
    const Real* const beyond =
        std::partition_point(lengths_.data, lengths_.data + lengths_.size(),
                             [&](Real length) { return lies_above(half_, -1 / length); });
    return beyond == lengths_.data ? std::numeric_limits<Real>::infinity() : 1 / beyond[-1];
  }

  void move(const Real* dx, Real* held) const override {
    Square<Real> lower(size_);
    for (Index i = 0; i < size_; ++i) {
      for (Index j = 0; j <= i; ++j) lower[i][j] = (dx[i * size_ + j] + dx[j * size_ + i]) / 2;
      lower[i][i] += root(i);
    }
    if (!lower.factorise()) lower[0][0] = std::numeric_limits<Real>::quiet_NaN();
    multiply<Real>({basis_[0], size_, 1}, lower.view(), {held, size_, size_}, false);
  }

 private:
  Real root(Index i) const { return this->point_[i * (size_ + 1)]; }

  Index size_;
  Square<Real> basis_;
  mutable Square<Real> half_;  // scratch
  Array<const Real> lengths_;
};

}  // namespace specbm
